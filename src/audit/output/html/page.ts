import { sha256 } from '../../../support/bytes.ts';
import { SCRIPT, STYLE } from './assets.ts';
import { fixesSection } from './fixes.ts';
import { Markup, markup } from './markup.ts';
import { VERDICT_WORDS, VERDICTS, workloadsSection } from './workloads.ts';
import type { AuditReport, Tally } from '../../report.ts';
import { conclusionOf, coverageOf, incompleteNoticeOf, sizeOf, tallyOf } from '../wording.ts';

const LEADING_NAMESPACES = 8;

/** Renders the report as a self-contained page, whose Content-Security-Policy allows only its own style and script. */
export function renderHtml(report: AuditReport): string {
  const hash = (source: string): string => `'sha256-${sha256(source).toString('base64')}'`;
  const { verdict, headline, detail } = conclusionOf(report);
  const gap = incompleteNoticeOf(report);
  return markup`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src ${hash(STYLE)}; script-src ${hash(SCRIPT)}">
<title>Countersign audit of ${report.cluster.name}</title>
<style>${new Markup(STYLE)}</style>
<header><p>Countersign audit of <b>${report.cluster.name}</b></p><small>${coverageOf(report)}</small></header>
<main>
<section id="answer">
<h1 class="${verdict}">${headline}</h1>
<p>${detail}</p>
${gap !== undefined && markup`<p class="error">${gap}</p>`}
${bar(report.summary, report.summary.workloads)}
<small>${sizeOf(report)}: ${tallyOf(report)}</small>
</section>
<div class="columns">${fixesSection(report)}${namespacesSection(report)}</div>
${workloadsSection(report)}
</main>
<script>${new Markup(SCRIPT)}</script>
</html>
`.text;
}

/** Renders a bar for each namespace. Those with the most workloads that are denied or hit an error come first. */
function namespacesSection({ namespaces, fixes }: AuditReport): Markup {
  if (fixes.length === 0) return markup``;
  const widest = namespaces.reduce((most, { allow, deny, error }) => Math.max(most, allow + deny + error), 1);
  const rows = namespaces
    .toSorted((a, b) => b.deny + b.error - a.deny - a.error)
    .map((counts) => {
      const legend = VERDICTS.filter((verdict) => counts[verdict] > 0).map(
        (verdict) => `${counts[verdict]} ${VERDICT_WORDS[verdict]}`,
      );
      return markup`<div class="namespace"><span>${counts.namespace}</span><small>${legend.join(', ')}</small>${bar(counts, widest)}</div>`;
    });
  const others = rows.slice(LEADING_NAMESPACES);
  return markup`<section id="namespaces"><h2>By namespace</h2><div class="card">
${rows.slice(0, LEADING_NAMESPACES)}
${others.length > 0 && markup`<details class="others"><summary>${others.length} more</summary>${others}</details>`}
</div></section>`;
}

function bar(counts: Tally, scale: number): Markup {
  const segments: Markup[] = [];
  let start = 0;
  for (const verdict of VERDICTS) {
    segments.push(markup`<rect class="${verdict}" x="${start}" width="${counts[verdict]}" height="1"/>`);
    start += counts[verdict];
  }
  return markup`<svg viewBox="0 0 ${Math.max(scale, 1)} 1" preserveAspectRatio="none" aria-hidden="true">${segments}</svg>`;
}
