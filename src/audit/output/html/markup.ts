import { printable } from '../../../support/text.ts';

/** HTML that is safe to put in a page as it stands. */
export class Markup {
  readonly text: string;

  constructor(text: string) {
    this.text = text;
  }
}

type Part = string | number | false | null | undefined | Markup | readonly Markup[];

/** Whatever is not already markup is escaped, so that names from the cluster and from registries stay text. */
export function markup(strings: TemplateStringsArray, ...parts: Part[]): Markup {
  return new Markup(String.raw({ raw: strings }, ...parts.map(render)));
}

/** On a phone, an image's name then breaks after a slash, and not in the middle of a word. */
export function breakable(text: string): Markup {
  return new Markup(render(text).replaceAll('/', '/<wbr>'));
}

function render(part: Part): string {
  if (part === false || part === null || part === undefined) return '';
  if (part instanceof Markup) return part.text;
  if (typeof part === 'object') return part.map(render).join('\n');
  return printable(String(part), Infinity).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}
