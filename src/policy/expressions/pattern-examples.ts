// Makes up texts that an RE2 pattern is likely to match. It reads the pattern roughly, so a caller must test each text
// against the compiled pattern before relying on it.
import { compilePattern } from './pattern.ts';

/** One of: a group's start, a class, an escape, a counted repetition, or any other character. */
const TOKEN = /\((?:\?P?<\w+>|\?[a-zA-Z-]*:?)?|\[\^?\]?(?:\[:\w+:\]|\\.|[^\]])*\]|\\.|\{\d+(?:,\d*)?\}|./gs;
const MAX_EXAMPLES = 64;
const CLASS_MEMBERS = Array.from('x1a0A-./');
const ESCAPES = new Map(Object.entries({ d: '1', w: 'x', S: 'x', D: 'x', A: '', z: '', b: '' }));

/** Takes each alternative, and each optional part both ways. An unescaped `.` stands as itself, and `.*` as `x`. */
export function examplesOf(pattern: string): string[] {
  // Between \Q and \E, every character is itself.
  const plain = pattern.replace(
    /\\(?:Q(.*?)(?:\\E|$)|.)/gs,
    (escape, quoted?: string) => quoted?.replace(/\W/g, '\\$&') ?? escape,
  );
  return readAlternatives([...(plain.match(TOKEN) ?? [])]);
}

/** Takes tokens off the list, up to the end of the group. */
function readAlternatives(tokens: string[]): string[] {
  const finished: string[] = [];
  let current = [''];
  for (let token = tokens.shift(); token !== undefined && token !== ')'; token = tokens.shift()) {
    if (token === '|') {
      finished.push(...current);
      current = [''];
      continue;
    }
    const isRepeatedDot = token === '.' && ['*', '+'].includes(tokens[0] ?? '');
    const once = token.startsWith('(') ? readAlternatives(tokens) : [isRepeatedDot ? 'x' : textOf(token)];
    const parts = repeated(once, tokens);
    current = current.flatMap((start) => parts.map((part) => start + part)).slice(0, MAX_EXAMPLES);
  }
  return [...finished, ...current].slice(0, MAX_EXAMPLES);
}

/** Applies the repetition at the head of `tokens`, if there is one, and takes it off. */
function repeated(once: readonly string[], tokens: string[]): readonly string[] {
  const [, least] = /^(?:[*+?]|\{(\d+).*)$/.exec(tokens[0] ?? '') ?? [];
  if (least === undefined && !['*', '+', '?'].includes(tokens[0] ?? '')) return once;
  const operator = tokens.shift();
  if (tokens[0] === '?') tokens.shift();
  if (least !== undefined) return once.map((text) => text.repeat(Number(least)));
  return operator === '+' ? once : ['', ...once];
}

function textOf(token: string): string {
  if (token === '^' || token === '$') return '';
  if (token.startsWith('\\')) return ESCAPES.get(token.slice(1)) ?? token.slice(1);
  if (!token.startsWith('[') || token === '[') return token;
  const members = compilePattern(token);
  return [...CLASS_MEMBERS, ...Array.from(token)].find((each) => members.matches(each)) ?? '';
}
