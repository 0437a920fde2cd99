import { listSome } from '../../../support/text.ts';
import type { Fix } from '../../fixes/fixes.ts';
import { breakable, type Markup, markup } from './markup.ts';
import type { AuditReport, WorkloadReport } from '../../report.ts';
import {
  exceptionIntro,
  gainOf,
  LEADING_FIXES,
  nameOf,
  reasonsOf,
  scopesIntro,
  shortenDigests,
  workloadsByFix,
} from '../wording.ts';

/** Renders the list of fixes. Only the first starts expanded, so that the top ones fit on the screen together. */
export function fixesSection(report: AuditReport): Markup {
  if (report.fixes.length === 0) return markup``;
  const blocked = workloadsByFix(report);
  const cards = report.fixes.map((fix) => fixCard(fix, blocked.get(fix.number) ?? []));
  const others = cards.slice(LEADING_FIXES);
  return markup`<section id="fixes"><h2>What to fix, in this order</h2>
${cards.slice(0, LEADING_FIXES)}
${others.length > 0 && markup`<details class="others"><summary>${others.length} more</summary>${others}</details>`}
</section>`;
}

function fixCard(fix: Fix, workloads: readonly WorkloadReport[]): Markup {
  const exceptions = fix.exceptions.map((exception) => {
    const block = markup`<p>${exceptionIntro(exception, fix)}</p>${pasteBlock(exception.yaml.split('\n'))}`;
    if (fix.commands.length === 0) return block;
    return markup`<details class="exception"><summary>Need more time? Add an exception</summary>${block}</details>`;
  });
  const scopes = fix.scopes.map(
    ({ policy, yaml }) => markup`<p>${scopesIntro(policy)}</p>${pasteBlock(yaml.split('\n'))}`,
  );
  return markup`<details class="fix" id="fix-${fix.number}"${fix.number === 1 && markup` open`}>
<summary><span class="number">${fix.number}</span><b>${breakable(shortenDigests(fix.title))}</b><span class="gain">${gainOf(fix)}</span></summary>
<div><p class="soft">Needed by ${listSome(workloads.map(nameOf))}.<br>${reasonsOf(fix)}</p>
<p>${fix.notes.join(' ')}</p>
${fix.commands.length > 0 && pasteBlock(fix.commands)}
${scopes}${exceptions}</div></details>`;
}

function pasteBlock(lines: readonly string[]): Markup {
  return markup`<div class="paste"><pre>${lines.map((line) => markup`${line}`)}</pre><button type="button">Copy</button></div>`;
}
