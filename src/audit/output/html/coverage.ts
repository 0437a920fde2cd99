// The parts of the page that show how much is verified, by whom, and what is let through.
import { plural } from '../../../support/text.ts';
import { COVERAGE_STATES, type CoverageTally, notVerified } from '../../coverage.ts';
import type { AuditReport } from '../../report.ts';
import { describeCoverage, endOf, imagesOf, termsOf } from '../wording.ts';
import { breakable, type Markup, markup } from './markup.ts';

const LEADING_ROWS = 8;
const MEANINGS = {
  verified: 'by a signature',
  waived: 'by an exception',
  unchecked: 'with no signature asked',
  undecided: 'after an error',
  refused: 'by the policy',
};

/** Renders the bar for the whole cluster, with a legend that gives each state's count and meaning. */
export function coverageBar(counts: CoverageTally): Markup {
  const legend = COVERAGE_STATES.filter((state) => state !== 'undecided' || counts[state] > 0).map(
    (state) => markup`<li><b class="${state}">${counts[state]} ${state}</b> <small>${MEANINGS[state]}</small></li>`,
  );
  return markup`${bar(counts, totalOf(counts))}<ul class="legend">${legend}</ul>`;
}

/** Renders a bar for each namespace. Those with the most failing workloads come first, and then the least verified. */
export function namespacesSection({ coverage: { namespaces } }: AuditReport): Markup {
  const widest = namespaces.reduce((most, counts) => Math.max(most, totalOf(counts)), 1);
  const rows = namespaces
    .toSorted((a, b) => b.refused + b.undecided - a.refused - a.undecided || notVerified(b) - notVerified(a))
    .map(
      (counts) =>
        markup`<div class="namespace"><span>${counts.namespace}</span><small>${keptWithNumbers(describeCoverage(counts))}</small>${bar(counts, widest)}</div>`,
    );
  return section('namespaces', 'By namespace', rows);
}

export function signersSection({ signers }: AuditReport): Markup {
  const rows = signers.map(
    ({ id, name, workloads }) => markup`<details class="entry">
<summary><b>${breakable(name)}</b><span class="count">${plural(workloads.length, 'workload')}</span><code>${id}</code></summary>
<p class="soft">${workloads.join(', ')}</p></details>`,
  );
  return section('signers', 'Who signed', rows);
}

export function exceptionsSection({ exceptions }: AuditReport): Markup {
  const rows = exceptions.map(
    (each) => markup`<div class="entry"><b>${breakable(imagesOf(each))}</b><span class="waived">${endOf(each)}</span>
<small>${termsOf(each)}</small></div>`,
  );
  return section('exceptions', 'What is let through, and until when', rows);
}

function section(id: string, title: string, rows: readonly Markup[]): Markup {
  if (rows.length === 0) return markup``;
  const others = rows.slice(LEADING_ROWS);
  return markup`<section id="${id}"><h2>${title}</h2><div class="card">
${rows.slice(0, LEADING_ROWS)}
${others.length > 0 && markup`<details class="others"><summary>${others.length} more</summary>${others}</details>`}
</div></section>`;
}

function bar(counts: CoverageTally, scale: number): Markup {
  const segments: Markup[] = [];
  let start = 0;
  for (const state of COVERAGE_STATES) {
    segments.push(markup`<rect class="${state}" x="${start}" width="${counts[state]}" height="1"/>`);
    start += counts[state];
  }
  return markup`<svg viewBox="0 0 ${Math.max(scale, 1)} 1" preserveAspectRatio="none" aria-hidden="true">${segments}</svg>`;
}

/** Joins each number to the next word with a no-break space, so that a narrow column wraps only at commas. */
function keptWithNumbers(text: string): string {
  return text.replace(/(?<=\d) /g, '\u00a0');
}

function totalOf(counts: CoverageTally): number {
  return counts.verified + notVerified(counts);
}
