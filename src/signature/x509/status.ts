import { type Extension, timeOf } from './der.ts';

/** What an issuer says of a certificate, and until when that holds. */
export interface Status {
  /** Set if it is revoked. */
  readonly revocation?: { readonly invalidSince: Date | undefined } | undefined;
  readonly nextUpdate: Date;
}

export const INVALIDITY_DATE = '2.5.29.24';

export function toRevocation(extensions: readonly Extension[]): Status['revocation'] {
  const date = extensions.find(({ oid }) => oid === INVALIDITY_DATE);
  return { invalidSince: date && timeOf(date.value) };
}

export function expectCurrent(nextUpdate: Date | undefined): Date {
  if (!nextUpdate || nextUpdate.getTime() <= Date.now()) throw new Error('it is out of date');
  return nextUpdate;
}
