import { InputError } from '../support/errors.ts';
import { quote } from '../support/text.ts';

const UNIT_MS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000, w: 604_800_000 };
const TERM = /(\d{1,12}(?:\.\d{1,9})?) ?(ms|[smhdw]) ?/gy;

/**
 * Parses a Go-style duration such as `90s` or `1h30m`, or one in days or weeks, into milliseconds. Throws if invalid.
 */
export function parseDuration(text: string): number {
  const trimmed = text.trim();
  if (trimmed === '0') return 0;
  const terms = [...trimmed.matchAll(TERM)];
  if (!trimmed || terms.map(([term]) => term).join('') !== trimmed) {
    throw new InputError(`${quote(text)} is not a duration; write one like 30s, 15m, 168h or 7d`);
  }
  return terms.reduce((sum, [, amount, unit = '']) => sum + Number(amount) * (UNIT_MS[unit] ?? 0), 0);
}

/** Formats a duration in the largest of hours, minutes and seconds that gives a whole number, such as `90m`. */
export function formatDuration(ms: number): string {
  const unit = ['h', 'm'].find((each) => ms % (UNIT_MS[each] ?? 1) === 0) ?? 's';
  return `${ms / (UNIT_MS[unit] ?? 1)}${unit}`;
}
