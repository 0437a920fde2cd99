import { sha256 } from '../../../support/bytes.ts';
import { SCRIPT, STYLE } from './assets.ts';
import { coverageBar, exceptionsSection, namespacesSection, signersSection } from './coverage.ts';
import { fixesSection } from './fixes.ts';
import { Markup, markup } from './markup.ts';
import { workloadsSection } from './workloads.ts';
import type { AuditReport } from '../../report.ts';
import { conclusionOf, extentOf, incompleteNoticeOf, sizeOf } from '../wording.ts';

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
<header><p>Countersign audit of <b>${report.cluster.name}</b></p><small>${extentOf(report)}</small></header>
<main>
<section id="answer">
<h1 class="${verdict}">${headline}</h1>
<p>${detail}</p>
${gap !== undefined && markup`<p class="error">${gap}</p>`}
${coverageBar(report.coverage)}
<small>${sizeOf(report)}</small>
</section>
<div class="columns"><div>${fixesSection(report)}${signersSection(report)}${exceptionsSection(report)}</div>${namespacesSection(report)}</div>
${workloadsSection(report)}
</main>
<script>${new Markup(SCRIPT)}</script>
</html>
`.text;
}
