// A revocation list counts only if it is current, is signed by the certificate's issuer, and covers that certificate.
// Anything else throws.
import type { X509Certificate } from 'node:crypto';
import type { ASN1Obj } from '@sigstore/core';
import { asBuffer } from '../../support/bytes.ts';
import { decodeText } from '../../support/text.ts';
import { readArmor } from '../armor.ts';
import { keyUsageBits, NAME_TAG, structureOf } from './certificate.ts';
import { type Extension, extensionsIn, isSignedWith, isTime, member, parseDer, tagged, timeOf } from './der.ts';
import { shortenCrl } from './shorten-crl.ts';
import { expectCurrent, INVALIDITY_DATE, type Status, toRevocation } from './status.ts';

export interface RevocationList {
  readonly nextUpdate: Date;
  readonly number: bigint | undefined;
  /** Set for a delta: the oldest whole list that it adds to. */
  readonly base: bigint | undefined;
  readonly deltaUrls: readonly string[];
  /** The extensions of the certificate's entry, if it has one. */
  readonly entry: readonly Extension[] | undefined;
}

const OID = {
  number: '2.5.29.20',
  reason: '2.5.29.21',
  base: '2.5.29.27',
  scope: '2.5.29.28',
  points: '2.5.29.31',
  deltas: '2.5.29.46',
};
const UNDERSTOOD = [...Object.values(OID), INVALIDITY_DATE];
const REMOVE_FROM_LIST = 8;
const CRL_SIGN = 6;
const SCOPE = { name: 0, onlyLeaves: 1, onlyCas: 2 };

export function crlUrls(certificate: X509Certificate): string[] {
  return urlsIn(structureOf(certificate).extension(OID.points)?.valueObj);
}

export function readCrl(
  bytes: Uint8Array,
  url: string,
  certificate: X509Certificate,
  issuer: X509Certificate,
): RevocationList {
  const { serialNumber } = structureOf(certificate);
  const { shortList, signedBytes } = shortenCrl(asBuffer(withoutArmor(bytes)), serialNumber);
  const list = parseDer(shortList);
  const content = member(list, 0);
  const [, name, , ...rest] = content.subs.slice(member(content, 0).tag.isInteger() ? 1 : 0);
  if (!name || !mayIssue(issuer, name) || !isSignedWith(list, issuer.publicKey, signedBytes))
    throw new Error('the issuer did not sign it');

  const entries = rest.find((each) => each.tag.isUniversal() && each.tag.constructed)?.subs ?? [];
  const own = entries.find((each) => member(each, 0).value.equals(serialNumber));
  const [extensions, entry] = [extensionsIn(tagged(content, 0)?.subs[0]), own && extensionsIn(own.subs[2])];
  expectUnderstood(extensions);
  expectUnderstood(entry);
  const valueOf = (wanted: string): ASN1Obj | undefined => extensions.find(({ oid }) => oid === wanted)?.value;
  const base = valueOf(OID.base)?.toInteger();
  const limits = valueOf(OID.scope)?.subs ?? [];
  if (!limits.every((limit) => isInScope(limit, certificate, base === undefined ? url : undefined)))
    throw new Error('it does not cover this certificate');

  const nextUpdate = rest.find(isTime);
  return {
    nextUpdate: expectCurrent(nextUpdate && timeOf(nextUpdate)),
    number: valueOf(OID.number)?.toInteger(),
    base,
    deltaUrls: urlsIn(valueOf(OID.deltas)),
    entry,
  };
}

/** A delta's entry overrules that of the whole list. A certificate on hold is revoked. */
export function statusInLists(whole: RevocationList, delta: RevocationList | undefined): Status {
  if (whole.base !== undefined) throw new Error('it is a delta, and not a whole list');
  const { number = -1n } = whole;
  if (delta && (delta.base === undefined || delta.base > number || (delta.number ?? -1n) < number))
    throw new Error('its delta belongs to another list');
  const entry = delta?.entry ?? whole.entry;
  const isRemoved = entry?.some(({ oid, value }) => oid === OID.reason && value.value[0] === REMOVE_FROM_LIST);
  const nextUpdate = delta && delta.nextUpdate < whole.nextUpdate ? delta.nextUpdate : whole.nextUpdate;
  return { nextUpdate, revocation: entry && !isRemoved ? toRevocation(entry) : undefined };
}

function withoutArmor(bytes: Uint8Array): Uint8Array {
  return bytes[0] === 0x30 ? bytes : (readArmor(decodeText(bytes))[0]?.bytes ?? bytes);
}

function mayIssue(issuer: X509Certificate, issuerName: ASN1Obj): boolean {
  const maySign = keyUsageBits(structureOf(issuer))?.[CRL_SIGN] !== 0;
  return maySign && issuerName.value.equals(structureOf(issuer).subject);
}

function expectUnderstood(extensions: readonly Extension[] = []): void {
  const unknown = extensions.find(({ oid, isCritical }) => isCritical && !UNDERSTOOD.includes(oid));
  if (unknown) throw new Error(`its critical extension ${unknown.oid} is unknown`);
}

/** An issuer may split its list, and plain HTTP lets anyone on the way serve the wrong part. */
function isInScope(limit: ASN1Obj, { ca }: X509Certificate, url: string | undefined): boolean {
  const { tag } = limit;
  if (tag.isContextSpecific(SCOPE.name)) return url === undefined || urlsIn(limit).includes(url);
  return tag.isContextSpecific(ca ? SCOPE.onlyCas : SCOPE.onlyLeaves);
}

function urlsIn(holder: ASN1Obj | undefined): string[] {
  return (holder?.subs ?? []).flatMap((each) =>
    each.tag.isContextSpecific(NAME_TAG.uri) ? each.value.toString() : urlsIn(each),
  );
}
