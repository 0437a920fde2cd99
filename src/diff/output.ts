// Prints a comparison for a terminal, or as a comment on a pull request.
import { listSome, plural, printable } from '../support/text.ts';
import { wrap } from '../support/wrap.ts';
import type { Change, PolicyDiff } from './diff.ts';
import { DEFAULT_SCOPE } from './gap.ts';

const HEADINGS: Record<Change['effect'], string> = {
  looser: 'May admit more',
  stricter: 'May refuse more',
  neither: 'Changes no verdict',
};
const TITLES: Record<Change['kind'], string> = {
  policy: 'The whole policy',
  mode: 'The mode',
  namespaces: 'The namespaces',
  scope: 'The requirements',
  exception: 'The exception',
  ban: 'The ban',
  registry: 'The registry settings',
  setting: 'The settings',
};
const IMAGES_IN_TITLE = 5;
const IMAGES_IN_MARKDOWN = 100;
const MARKDOWN_WIDTH = 100;
/** GitHub refuses a comment of more than 65,536 characters. */
const MARKDOWN_BUDGET = 60_000;

export interface Layout {
  /** False if each side is one policy, whose name would say nothing. */
  readonly namesPolicies: boolean;
}

export function toText(diff: PolicyDiff, layout: Layout, width: number): string {
  const lines = [wrap(summaryOf(diff), width)];
  for (const [effect, changes] of Map.groupBy(diff.changes, (change) => change.effect)) {
    lines.push('', `${HEADINGS[effect]}:`);
    for (const change of changes) {
      const details = [`before: ${change.before}`, `after:  ${change.after}`];
      lines.push('', wrap(`  ${titleOf(change, layout, (name) => name)}`, width, 2));
      lines.push(...details.map((detail) => wrap(`    ${detail}`, width, 12)));
      for (const image of widestFirst(change.images).slice(IMAGES_IN_TITLE))
        lines.push(`    also:   ${printable(image)}`);
    }
  }
  return lines.join('\n');
}

/** Text from a policy appears only in code spans and fences, so it cannot make a link, a mention or HTML. */
export function toMarkdown(diff: PolicyDiff, layout: Layout): string {
  const blocks = ['## Image policy', `**${summaryOf(diff)}**`];
  let room = MARKDOWN_BUDGET;
  for (const [index, change] of diff.changes.entries()) {
    const marked = (sign: string, words: string): string => wrap(words, MARKDOWN_WIDTH).replace(/^/gm, `${sign} `);
    const fence = ['```diff', marked('-', change.before), marked('+', change.after), '```'].join('\n');
    const more = widestFirst(change.images)
      .slice(IMAGES_IN_TITLE)
      .map((image) => toCodeSpan(printable(image)));
    const also = more.length > 0 ? `\n\nThe others are ${listSome(more, IMAGES_IN_MARKDOWN)}.` : '';
    const block = `${titleOf(change, layout, toCodeSpan)}:\n\n${fence}${also}`;
    if ((room -= block.length) < 0) {
      const rest = diff.changes.slice(index);
      const looser = rest.filter(({ effect }) => effect === 'looser').length;
      blocks.push(
        `There is no room for ${plural(rest.length, 'more change')}, of which ${looser} may admit more. The text and JSON output have them all.`,
      );
      break;
    }
    if (change.effect !== diff.changes[index - 1]?.effect) blocks.push(`### ${HEADINGS[change.effect]}`);
    blocks.push(block);
  }
  return blocks.join('\n\n');
}

function summaryOf({ mayAdmitMore, changes }: PolicyDiff): string {
  if (mayAdmitMore) return 'The new policy may admit images that the old one refuses.';
  if (changes.length === 0) return 'The two policies mean the same.';
  return 'The new policy admits nothing that the old one refuses.';
}

function titleOf(change: Change, { namesPolicies }: Layout, mark: (name: string) => string): string {
  const { kind, images, namespaces, policy } = change;
  const describe = (scope: string): string => {
    if (scope === '*') return 'every image';
    return scope === DEFAULT_SCOPE ? 'images outside every scope' : mark(printable(scope));
  };
  const where = namespaces === 'every namespace' ? namespaces : mark(namespaces);
  return [
    TITLES[kind],
    images.length > 0 ? ` for ${listSome(widestFirst(images).map(describe), IMAGES_IN_TITLE)}` : '',
    kind === 'namespaces' ? '' : `, in ${where}`,
    namesPolicies ? ` (policy ${mark(printable(policy))})` : '',
  ].join('');
}

/** Where only some scopes are shown, a whole registry must not hide behind single repositories. */
function widestFirst(scopes: readonly string[]): string[] {
  return scopes.toSorted((a, b) => a.split('/').length - b.split('/').length);
}

function toCodeSpan(text: string): string {
  return `\`${text.replaceAll('`', '\\u{60}')}\``;
}
