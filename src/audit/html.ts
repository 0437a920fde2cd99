import { sha256 } from '../support/bytes.ts';
import { plural, printable } from '../support/text.ts';
import { SCRIPT, STYLE } from './html-assets.ts';
import type { AuditReport, Tally, WorkloadReport } from './report.ts';
import { summaryLine } from './text.ts';

class Markup {
  readonly text: string;

  constructor(text: string) {
    this.text = text;
  }
}

type Part = string | number | null | Markup | readonly Markup[];

/** Whatever is not already markup is escaped, so that names from the cluster and from registries stay text. */
function markup(strings: TemplateStringsArray, ...parts: Part[]): Markup {
  return new Markup(String.raw({ raw: strings }, ...parts.map(render)));
}

function render(part: Part): string {
  if (part instanceof Markup) return part.text;
  if (typeof part === 'object') return part?.map(render).join('\n') ?? '';
  return printable(String(part)).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

const VERDICTS = ['deny', 'error', 'allow'] as const;
const WHEN_WORDS = { now: 'runs now', next: 'starts next' };
const WORDS = { allow: 'allowed', deny: 'denied', error: 'undecided' };

/** One page that needs nothing else. Its content security policy lets only its own style and script run. */
export function renderHtml(report: AuditReport): string {
  const hash = (source: string): string => `'sha256-${sha256(source).toString('base64')}'`;
  const rows = VERDICTS.flatMap((verdict) => report.workloads.flatMap((workload) => workloadRows(workload, verdict)));
  return markup`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src ${hash(STYLE)}; script-src ${hash(SCRIPT)}">
<title>Countersign audit</title>
<style>${new Markup(STYLE)}</style>
<h1>Countersign audit</h1>
<p>${summaryLine(report)} <span class="soft">Made ${report.generatedAt.slice(0, 16).replace('T', ' ')} UTC.</span></p>
<div class="charts">
<section><h2>Workloads by namespace</h2><div class="chart" id="namespaces">${namespaceChart(report)}</div></section>
<section><h2>Top reasons</h2><div class="chart" id="reasons">${reasonChart(report)}</div></section>
</div>
<h2>Images by workload</h2>
<div class="filters">
<input id="search" type="search" aria-label="Filter" placeholder="Filter by namespace, name or reason">
<select id="verdict" aria-label="Verdict">
<option value="allow deny error">All verdicts</option><option value="deny">Denied</option>
<option value="error">Undecided</option><option value="allow">Allowed</option>
</select>
<span id="shown" class="soft" role="status"></span>
</div>
<table>
<thead><tr><th>Namespace</th><th>Workload</th><th>Image</th><th>Verdict</th><th>What was found</th><th>What to do</th></tr></thead>
<tbody>${rows}</tbody>
</table>
<script>${new Markup(SCRIPT)}</script>
</html>
`.text;
}

function namespaceChart({ namespaces }: AuditReport): Markup[] {
  const widest = namespaces.reduce((most, { allow, deny, error }) => Math.max(most, allow + deny + error), 1);
  return namespaces
    .toSorted((a, b) => b.deny + b.error - a.deny - a.error)
    .map((counts) => {
      const legend = VERDICTS.filter((verdict) => counts[verdict] > 0).map(
        (verdict) => markup`<span class="${verdict}">${counts[verdict]} ${WORDS[verdict]}</span>`,
      );
      return markup`<span>${counts.namespace}</span>${bar(counts, widest)}<span>${legend}</span>`;
    });
}

function reasonChart({ reasons, images }: AuditReport): Markup[] {
  if (reasons.length === 0) return [markup`<span class="soft">Nothing is refused.</span>`];
  return reasons.map(({ code, workloads }) => {
    const verdict = images.find((image) => image.code === code)?.verdict ?? 'deny';
    const counts = { allow: 0, deny: 0, error: 0, [verdict]: workloads };
    return markup`<span>${code}</span>${bar(counts, reasons[0]?.workloads ?? 1)}<span>${plural(workloads, 'workload')}</span>`;
  });
}

function bar(counts: Tally, scale: number): Markup {
  let end = 0;
  const segments = VERDICTS.map(
    (verdict) =>
      markup`<rect class="${verdict}" x="${(end += counts[verdict]) - counts[verdict]}" width="${counts[verdict]}" height="1"/>`,
  );
  return markup`<svg viewBox="0 0 ${scale} 1" preserveAspectRatio="none" aria-hidden="true">${segments}</svg>`;
}

function workloadRows({ namespace, kind, name, pods, images }: WorkloadReport, wanted: keyof Tally): Markup[] {
  return images
    .filter(({ verdict }) => verdict === wanted)
    .map(
      ({
        container,
        when,
        image,
        digest,
        verdict,
        code,
        reason,
        remedy,
        policy,
      }) => markup`<tr data-verdict="${verdict}"><td>${namespace}</td>
<td>${name} <small>${kind}, ${plural(pods, 'pod')}</small></td>
<td>${image} <small>${container}, ${when.map((each) => WHEN_WORDS[each]).join(' and ')}${digest && `, ${digest.slice(0, 19)}`}</small></td>
<td><b class="${verdict}">${WORDS[verdict]}</b> <small>${code}</small></td>
<td>${reason} <small>${policy && `policy ${policy}`}</small></td>
<td>${remedy}</td></tr>`,
    );
}
