import { printable } from '../../../support/text.ts';

/** HTML that can go into a page without escaping. The constructor checks nothing, so pass it only trusted text. */
export class Markup {
  readonly text: string;

  constructor(text: string) {
    this.text = text;
  }
}

type Part = string | number | false | null | undefined | Markup | readonly Markup[];

/**
 * Template tag that HTML-escapes each interpolated value except `Markup`, to prevent XSS through names from a cluster
 * or a registry. The result is safe in element content and quoted attributes. URLs, scripts and CSS are not sanitised.
 */
export function markup(strings: TemplateStringsArray, ...parts: Part[]): Markup {
  return new Markup(String.raw({ raw: strings }, ...parts.map(render)));
}

/** Escapes `text` and adds `<wbr>` after each slash, so that a narrow screen wraps image names at slashes. */
export function breakable(text: string): Markup {
  return new Markup(render(text).replaceAll('/', '/<wbr>'));
}

function render(part: Part): string {
  if (part === false || part === null || part === undefined) return '';
  if (part instanceof Markup) return part.text;
  if (typeof part === 'object') return part.map(render).join('\n');
  return printable(String(part), Infinity).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}
