// Renders a draft's summary for a terminal. What needs a person most comes last, since the start may scroll out of view.
import { shellWord } from '../audit/fixes/shell.ts';
import { describeCoverage, shortenDigests } from '../audit/output/wording.ts';
import type { Terminal } from '../audit/output/text.ts';
import { listSome, plural, printable } from '../support/text.ts';
import { wrap } from '../support/wrap.ts';
import type { DraftSummary, LeftImage } from './summary.ts';

/** How many entries each list shows. The files and `--output json` have them all. */
const LEADING_ROWS = 10;

const HEADINGS: Record<LeftImage['cause'], string> = {
  unsigned: 'Unsigned:',
  'needs-key': 'Keys to ask for, and then to give with --key:',
  untrusted: 'Signed, but not by anyone to trust:',
  'fails-policy': 'Failing the given policy:',
  undecided: 'Not checked:',
  refused: 'Still refused, with no exception:',
  mismatch: "WARNING. These do not verify as their publisher's releases do, and no other signer is trusted for them:",
};

export function renderSummary(
  summary: DraftSummary,
  { out, noun }: { out: string; noun: string },
  { width, paint }: Terminal,
): string {
  const { coverage, scopes, confirm, unverified, exceptionsUntil, needlessExceptions } = summary;
  const line = (text: string, indent = 0): string =>
    wrap(' '.repeat(indent) + printable(shortenDigests(text), Infinity), width, indent + 2);
  const section = (heading: string, rows: readonly string[]): string[] => {
    const more = rows.length > LEADING_ROWS ? [`and ${rows.length - LEADING_ROWS} more, in --output json`] : [];
    return rows.length === 0
      ? []
      : ['', heading, ...[...rows.slice(0, LEADING_ROWS), ...more].map((row) => line(row, 2))];
  };
  const total = Object.values(coverage).reduce((sum, count) => sum + count, 0);
  const left = Object.entries(HEADINGS).flatMap(([cause, heading]) => {
    const text = wrap(heading, width, 2);
    const isAlarming = cause === 'mismatch' || cause === 'refused';
    return section(isAlarming ? paint('deny', text) : text, rowsOf(unverified.filter((each) => each.cause === cause)));
  });
  const lines = [
    line(`Wrote ${out}, with ${plural(scopes.length, 'new scope')}.`),
    line(
      `${coverage.verified} of ${plural(total, noun)} ${total === 1 ? 'is' : 'are'} now verified${describeRest(summary)}.`,
    ),
    ...(exceptionsUntil === null ? [] : [line(`What is not verified has an exception until ${exceptionsUntil}.`)]),
    ...section(
      'Identities to confirm with their publishers:',
      confirm.map(({ scope, signer }) => `${scope}: ${signer}`),
    ),
    ...section('Verified, so their exceptions can go:', needlessExceptions),
    ...left,
    '',
    line(`Review it, and then try it with: countersign audit --policy ${shellWord(out)}`),
  ];
  return `${lines.join('\n')}\n`;
}

function describeRest({ coverage }: DraftSummary): string {
  const rest = describeCoverage({ ...coverage, verified: 0 });
  return rest === '' ? '' : `; ${rest}`;
}

/** Returns one row for each reason. An image that may be forged or must not run gets a row of its own. */
function rowsOf(images: readonly LeftImage[]): string[] {
  const isGrave = ({ cause }: LeftImage): boolean => cause === 'mismatch' || cause === 'refused';
  const groups = Map.groupBy(images, (each) => (isGrave(each) ? each : each.reason));
  return [...groups.values()].map((same) => {
    const { reason, detail, cause } = same[0] as LeftImage;
    const names = listSome(
      same.map(({ image }) => image),
      6,
    );
    if (cause === 'mismatch') return `${names}: ${detail ?? reason}`;
    return `${names}: ${reason}${detail === null ? '' : ` (${detail})`}`;
  });
}
