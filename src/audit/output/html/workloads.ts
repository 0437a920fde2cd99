import { plural } from '../../../support/text.ts';
import { COVERAGE_STATES, coverageStateOf } from '../../coverage.ts';
import { breakable, type Markup, markup } from './markup.ts';
import type { AuditReport, ContainerReport, WorkloadReport } from '../../report.ts';
import { shortenDigests } from '../wording.ts';

const WHEN_WORDS = { now: 'runs now', next: 'starts next' };

export function workloadsSection({ workloads }: AuditReport): Markup {
  if (workloads.length === 0) return markup``;
  const rows = COVERAGE_STATES.toReversed().flatMap((state) =>
    workloads.filter((workload) => coverageStateOf(workload) === state).map(workloadRow),
  );
  return markup`<section id="workloads"><h2>Find your workload</h2>
<div class="filters">
<input id="search" type="search" aria-label="Filter" placeholder="Namespace, name, image or reason">
<select id="verdict" aria-label="Verdict">
<option value="allow deny error">All verdicts</option><option value="deny">Refused</option>
<option value="error">Undecided</option><option value="allow">Allowed</option>
<option value="verified">Verified</option><option value="waived">Waived</option><option value="unchecked">Unchecked</option>
</select>
<span id="shown" class="soft" role="status"></span>
</div>
<ul id="rows">${rows}</ul>
<button id="more" type="button" hidden>Show more</button>
</section>`;
}

function workloadRow(workload: WorkloadReport): Markup {
  const { namespace, kind, name, pods, verdict, images, fixes } = workload;
  const state = coverageStateOf(workload);
  const links = fixes.map((number) => markup`<a href="#fix-${number}">fix ${number}</a>`);
  return markup`<li data-verdict="${verdict}" data-state="${state}">
<div><b>${name}</b> <small>${namespace} · ${kind} · ${plural(pods, 'pod')}</small></div>
<div class="images">${images.map(imageLines)}</div>
<div class="result"><b class="${state}">${state}</b> <small>${links}</small></div></li>`;
}

function imageLines(report: ContainerReport): Markup {
  const { container, when, image, digest, verdict, code, reason, policy, warnings } = report;
  const found = code === null ? reason : `${reason}${policy === null ? '' : ` (policy ${policy})`}`;
  return markup`<p><span title="${digest}">${breakable(shortenDigests(image))}</span>
<small>${container}, ${when.map((each) => WHEN_WORDS[each]).join(' and ')} ·
${code !== null && markup`<span class="${verdict}">${code}:</span>`} ${shortenDigests(found)}
${warnings.map((warning) => markup`<span class="error">· ${warning}</span>`)}</small></p>`;
}
