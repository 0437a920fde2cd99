import { plural } from '../../../support/text.ts';
import { breakable, type Markup, markup } from './markup.ts';
import type { AuditReport, ContainerReport, WorkloadReport } from '../../report.ts';
import { shortenDigests } from '../wording.ts';

/** Worst first. */
export const VERDICTS = ['deny', 'error', 'allow'] as const;
export const VERDICT_WORDS = { allow: 'allowed', deny: 'denied', error: 'undecided' };
const WHEN_WORDS = { now: 'runs now', next: 'starts next' };

export function workloadsSection({ workloads }: AuditReport): Markup {
  if (workloads.length === 0) return markup``;
  const rows = VERDICTS.flatMap((wanted) => workloads.filter(({ verdict }) => verdict === wanted).map(workloadRow));
  return markup`<section id="workloads"><h2>Find your workload</h2>
<div class="filters">
<input id="search" type="search" aria-label="Filter" placeholder="Namespace, name, image or reason">
<select id="verdict" aria-label="Verdict">
<option value="allow deny error">All verdicts</option><option value="deny">Denied</option>
<option value="error">Undecided</option><option value="allow">Allowed</option>
</select>
<span id="shown" class="soft" role="status"></span>
</div>
<ul id="rows">${rows}</ul>
<button id="more" type="button" hidden>Show more</button>
</section>`;
}

function workloadRow({ namespace, kind, name, pods, verdict, images, fixes }: WorkloadReport): Markup {
  const links = fixes.map((number) => markup`<a href="#fix-${number}">fix ${number}</a>`);
  return markup`<li data-verdict="${verdict}">
<div><b>${name}</b> <small>${namespace} · ${kind} · ${plural(pods, 'pod')}</small></div>
<div class="images">${images.map(imageLines)}</div>
<div class="result"><b class="${verdict}">${VERDICT_WORDS[verdict]}</b> <small>${links}</small></div></li>`;
}

function imageLines({ container, when, image, digest, verdict, code, reason, policy }: ContainerReport): Markup {
  const found = code === null ? reason : `${reason}${policy === null ? '' : ` (policy ${policy})`}`;
  return markup`<p><span title="${digest}">${breakable(shortenDigests(image))}</span>
<small>${container}, ${when.map((each) => WHEN_WORDS[each]).join(' and ')} ·
${code !== null && markup`<span class="${verdict}">${code}:</span>`} ${shortenDigests(found)}</small></p>`;
}
