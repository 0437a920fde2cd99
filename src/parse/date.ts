import { InputError } from '../support/errors.ts';
import { quote } from '../support/text.ts';

const MONTHS = 'january february march april may june july august september october november december'.split(' ');
const TIME =
  /(?:t|,? (?:at )?)(\d{1,2}):(\d{2})(?::(\d{2}(?:[.,]\d+)?))? ?(am|pm)? ?(?:z|(?:utc|gmt)?([+-]\d{1,2})(?::?(\d{2}))?)? ?(?:utc|gmt)?$/;
const WEEKDAY = /^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? /;

const RFC_3339 = /^(\d{4}-\d\d-(\d\d))T(?:[01]\d|2[0-3]):[0-5]\d:[0-5]\d(?:\.\d+)?(?:Z|[+-](?:[01]\d|2[0-3]):[0-5]\d)$/;

/** Parses an RFC 3339 timestamp. Returns undefined for any other format, and for a day that does not exist. */
export function parseRfc3339(text: string): Date | undefined {
  const [, date = '', day] = RFC_3339.exec(text) ?? [];
  return new Date(date).getUTCDate() === Number(day) ? new Date(text) : undefined;
}

/**
 * Parses a date in any common format, and returns its Unix time in milliseconds. The time defaults to midnight and the
 * zone to UTC. Throws an `InputError` if the date is invalid or ambiguous, such as 01/02/2030.
 */
export function parseMoment(text: string): number {
  const lower = text.toLowerCase().replace(/\s+/g, ' ').trim().replace(WEEKDAY, '');
  const time = TIME.exec(lower);
  const [year, month, day] = readDay(lower.slice(0, time?.index), text);
  const midnight = new Date(Date.UTC(year, month - 1, day));
  const sinceMidnight = time ? readTime(time) : 0;
  if (midnight.getUTCMonth() !== month - 1 || midnight.getUTCDate() !== day || Number.isNaN(sinceMidnight)) {
    throw unreadable(text, 'is not a date');
  }
  return midnight.getTime() + sinceMidnight;
}

function readDay(written: string, original: string): [year: number, month: number, day: number] {
  const spaced = written.replace(/^(\d{4})(\d\d)(\d\d)$/, '$1 $2 $3').replace(/(?<=\d)(?:st|nd|rd|th)\b/, '');
  const parts = spaced.split(/[ ,./-]+/).filter(Boolean);
  const yearFirst = /^\d{4}$/.test(parts[0] ?? '');
  if (parts.length !== 3 || !(yearFirst || /^\d{4}$/.test(parts[2] ?? ''))) {
    throw unreadable(original, 'is not a date with a four-digit year');
  }
  const [year = '', first = '', second = ''] = yearFirst ? parts : [parts[2], ...parts];
  const a = Number(first);
  const b = Number(second);
  if (Number.isNaN(a)) return [Number(year), monthNumber(first), b];
  if (Number.isNaN(b)) return [Number(year), monthNumber(second), a];
  if (yearFirst || b > 12) return [Number(year), a, b];
  if (a > 12 || a === b) return [Number(year), b, a];
  throw unreadable(original, 'is ambiguous: the day or the month could come first');
}

function monthNumber(name: string): number {
  return name.length < 3 ? NaN : MONTHS.findIndex((month) => month.startsWith(name)) + 1 || NaN;
}

function readTime([, hour, minute, second = '0', half, zoneHours = '0', zoneMinutes = '0']: RegExpExecArray): number {
  const seconds = Number(second.replace(',', '.'));
  if (Number(hour) > (half ? 12 : 23) || Number(minute) > 59 || seconds >= 61) return NaN;
  const hours = half ? (Number(hour) % 12) + (half === 'pm' ? 12 : 0) : Number(hour);
  const offset = Number(zoneHours) * 60 + Number(zoneMinutes) * (zoneHours.startsWith('-') ? -1 : 1);
  return (hours * 60 + Number(minute) - offset) * 60_000 + Math.round(seconds * 1000);
}

function unreadable(text: string, problem: string): InputError {
  return new InputError(`${quote(text)} ${problem}; write it as 2030-01-31 or 2030-01-31T18:00:00Z`);
}
