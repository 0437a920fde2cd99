// The fields of `cosignSigned` and `attested` that limit when a signature was made.
import type * as z from 'zod';
import { parseMoment } from '../../parse/date.ts';
import { parseDuration } from '../../parse/duration.ts';
import { at, InputError } from '../../support/errors.ts';
import { moment, text } from '../schema/validate.ts';

export interface Age {
  readonly ms: number;
  readonly written: string;
}

/** Each limit applies to a signature's earliest verified transparency log entry or timestamp. */
export interface SigningTimeLimits {
  readonly minAge?: Age | undefined;
  readonly maxAge?: Age | undefined;
  /** A Unix time in milliseconds. A signature from exactly this time passes. */
  readonly signedAfter?: number | undefined;
  /** A Unix time in milliseconds. A signature from exactly this time fails. */
  readonly signedBefore?: number | undefined;
}

export const signingTimeFields = {
  minAge: text.optional().describe('A duration such as 3d that must have passed since the verified time'),
  maxAge: text.optional().describe('A duration such as 168h, counted from the verified time'),
  signedAfter: moment.optional().describe('The earliest verified time that counts, such as 2030-01-31'),
  signedBefore: moment.optional().describe('Only a verified time before this counts, such as 2030-01-31T18:00:00Z'),
};

/** Parses the limits. Throws an `InputError` if one is malformed, or if together they leave no time that could pass. */
export function compileSigningTime(written: z.infer<z.ZodObject<typeof signingTimeFields>>): SigningTimeLimits {
  const age = (field: 'minAge' | 'maxAge'): Age | undefined => {
    const value = written[field];
    return value === undefined ? undefined : { written: value, ms: at(field, () => parseDuration(value)) };
  };
  const time = (field: 'signedAfter' | 'signedBefore'): number | undefined => {
    const value = written[field];
    return value === undefined ? undefined : at(field, () => parseMoment(String(value)));
  };
  const minAge = age('minAge');
  const maxAge = age('maxAge');
  const signedAfter = time('signedAfter');
  const signedBefore = time('signedBefore');
  if (minAge && maxAge && minAge.ms >= maxAge.ms)
    throw new InputError('minAge must be shorter than maxAge, or no signature could pass');
  if (signedAfter !== undefined && signedBefore !== undefined && signedAfter >= signedBefore)
    throw new InputError('signedAfter must be earlier than signedBefore, or no signature could pass');
  return { minAge, maxAge, signedAfter, signedBefore };
}

/** Returns the names of the limits that are set. If there are any, a signature needs a verified time. */
export function timeLimitsOf(limits: SigningTimeLimits): (keyof SigningTimeLimits)[] {
  return (['minAge', 'maxAge', 'signedAfter', 'signedBefore'] as const).filter((name) => limits[name] !== undefined);
}
