// Timestamps and durations: their text, and the methods that take them apart.
import { parseRfc3339 } from '../../../parse/date.ts';
import { charge } from './cost.ts';
import type { Overloads } from './overload.ts';
import { CelError, describeValue, Duration, DURATION, NANOS_PER_SECOND, Timestamp, TIMESTAMP } from './values.ts';

const NANOS_PER_UNIT: Readonly<Record<string, bigint>> = {
  h: 3600n * NANOS_PER_SECOND,
  m: 60n * NANOS_PER_SECOND,
  s: NANOS_PER_SECOND,
  ms: 1_000_000n,
  us: 1000n,
  µs: 1000n,
  ns: 1n,
};
const GO_DURATION = /^[+-]?(?:0|(?:(?:\d{1,19}(?:\.\d{0,30})?|\.\d{1,30})(?:ns|us|µs|ms|s|m|h)){1,20})$/;
const DAY_MS = 86_400_000;
/** Looking up a named time zone takes about as long as this many steps. */
const TIME_ZONE_COST = 200;

/** Undefined unless the text is in RFC 3339. */
export function parseTimestamp(text: string): Timestamp | undefined {
  const date = parseRfc3339(text);
  // A Date holds only milliseconds, so the digits after those are read apart.
  const [, finer = ''] = /\.\d{3}(\d{1,6})/.exec(text) ?? [];
  return date && new Timestamp(Timestamp.of(date).nanos + BigInt(finer.padEnd(6, '0')));
}

/** Undefined unless the text is a duration as Go writes it, such as `1h30m` or `-0.5s`. */
export function parseDuration(text: string): Duration | undefined {
  if (!GO_DURATION.test(text)) return undefined;
  let nanos = 0n;
  for (const [, whole = '', fraction = '', unit = ''] of text.matchAll(/(\d*)\.?(\d*)([a-zµ]+)/g))
    nanos += (BigInt(whole + fraction) * (NANOS_PER_UNIT[unit] ?? 0n)) / 10n ** BigInt(fraction.length);
  return new Duration(text.startsWith('-') ? -nanos : nanos);
}

export function formatTimestamp(timestamp: Timestamp): string {
  return `${timestamp.toDate().toISOString().slice(0, 19)}${decimalsOf(timestamp.fraction)}Z`;
}

export function formatDuration({ nanos }: Duration): string {
  const length = nanos < 0n ? -nanos : nanos;
  return `${nanos < 0n ? '-' : ''}${length / NANOS_PER_SECOND}${decimalsOf(length % NANOS_PER_SECOND)}s`;
}

function decimalsOf(nanos: bigint): string {
  return nanos === 0n ? '' : `.${String(nanos).padStart(9, '0').replace(/0+$/, '')}`;
}

/** Returns a Date whose UTC fields show what a clock in `zone` shows. A zone is a name or an offset such as `-02:30`. */
function clockIn(timestamp: Timestamp, zone = '+00:00'): Date {
  const date = timestamp.toDate();
  const offset = /^[+-]?(?:[01]\d|2[0-3]):[0-5]\d$/.test(zone) ? zone : offsetOf(zone, date);
  const [hours = 0, minutes = 0, seconds = 0] = (offset.match(/\d+/g) ?? []).map(Number);
  const offsetMs = ((hours * 60 + minutes) * 60 + seconds) * 1000;
  return new Date(date.getTime() + (offset.includes('-') ? -offsetMs : offsetMs));
}

/** Such as `GMT-07:00`. */
function offsetOf(timeZone: string, date: Date): string {
  charge(TIME_ZONE_COST);
  try {
    const parts = new Intl.DateTimeFormat('en-US', { timeZone, timeZoneName: 'longOffset' }).formatToParts(date);
    return parts.find(({ type }) => type === 'timeZoneName')?.value ?? '';
  } catch {
    throw new CelError(`${describeValue(timeZone)} is no time zone`);
  }
}

function dayOfYear(clock: Date): number {
  const newYear = new Date(clock);
  newYear.setUTCMonth(0, 1);
  return (clock.getTime() - newYear.getTime()) / DAY_MS;
}

const CLOCK_FIELDS: Readonly<Record<string, (clock: Date) => number>> = {
  getFullYear: (clock) => clock.getUTCFullYear(),
  getMonth: (clock) => clock.getUTCMonth(),
  getDate: (clock) => clock.getUTCDate(),
  getDayOfMonth: (clock) => clock.getUTCDate() - 1,
  getDayOfWeek: (clock) => clock.getUTCDay(),
  getDayOfYear: dayOfYear,
  getHours: (clock) => clock.getUTCHours(),
  getMinutes: (clock) => clock.getUTCMinutes(),
  getSeconds: (clock) => clock.getUTCSeconds(),
  getMilliseconds: (clock) => clock.getUTCMilliseconds(),
};

const timestampMethods = Object.entries(CLOCK_FIELDS).flatMap(([name, field]) => {
  const method = (timestamp: Timestamp, zone?: string): bigint => BigInt(field(clockIn(timestamp, zone)));
  return ['', 'string'].map((zone) => [`${TIMESTAMP}.${name}(${zone}): int`, method] as const);
});

export const TIME_FUNCTIONS: Overloads = {
  ...Object.fromEntries(timestampMethods),
  [`${DURATION}.getHours(): int`]: ({ nanos }: Duration) => nanos / (3600n * NANOS_PER_SECOND),
  [`${DURATION}.getMinutes(): int`]: ({ nanos }: Duration) => nanos / (60n * NANOS_PER_SECOND),
  [`${DURATION}.getSeconds(): int`]: ({ nanos }: Duration) => nanos / NANOS_PER_SECOND,
  // The whole length, as in Kubernetes. The specification gives only the part below one second, with which a limit on
  // an attestation's age would always hold.
  [`${DURATION}.getMilliseconds(): int`]: ({ nanos }: Duration) => nanos / 1_000_000n,
};
