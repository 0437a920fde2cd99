import { type Extension, timeOf } from './der.ts';

/** A certificate's revocation status from an OCSP response or a CRL. It may be relied on until `nextUpdate`. */
export interface Status {
  /** Set if the certificate is revoked. `invalidSince` is the invalidityDate in the CRL or OCSP response, if any. */
  readonly revocation?: { readonly invalidSince: Date | undefined } | undefined;
  readonly nextUpdate: Date;
}

export const INVALIDITY_DATE = '2.5.29.24';

export function toRevocation(extensions: readonly Extension[]): Status['revocation'] {
  const date = extensions.find(({ oid }) => oid === INVALIDITY_DATE);
  return { invalidSince: date && timeOf(date.value) };
}

/** Returns `nextUpdate`. Throws if it is absent, or not in the future. */
export function expectCurrent(nextUpdate: Date | undefined): Date {
  if (!nextUpdate || nextUpdate.getTime() <= Date.now()) throw new Error('it is out of date');
  return nextUpdate;
}
