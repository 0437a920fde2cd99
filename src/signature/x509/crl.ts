// Verifies and reads certificate revocation lists (RFC 5280, 5).
import type { X509Certificate } from 'node:crypto';
import type { ASN1Obj } from '@sigstore/core';
import { asBuffer } from '../../support/bytes.ts';
import { decodeText } from '../../support/text.ts';
import { readArmor } from '../armor.ts';
import { keyUsageBits, NAME_TAG, structureOf } from './certificate.ts';
import { algorithmIn, type Extension, extensionsIn, isTime, member, parseDer, tagged, timeOf } from './der.ts';
import { fieldsOfCrl, shortenCrl } from './shorten-crl.ts';
import { expectCurrent, INVALIDITY_DATE, isStatusSignedWith, type Status, toRevocation } from './status.ts';

export interface RevocationList {
  readonly nextUpdate: Date;
  /** The CRL number. */
  readonly number: bigint | undefined;
  /** Set only for a delta CRL: its BaseCRLNumber, the oldest complete CRL that it can update. */
  readonly base: bigint | undefined;
  readonly deltaUrls: readonly string[];
  /** The extensions of the CRL's entry for the certificate being checked. Undefined if the CRL does not list it. */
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
/** UTCTime and GeneralizedTime. */
const TIME_TAGS = [0x17, 0x18];
const CLOCK_SKEW_MS = 600_000;
const ON_HOLD = 6;
const REMOVE_FROM_LIST = 8;
const CRL_SIGN = 6;
const SCOPE = { name: 0, onlyLeaves: 1, onlyCas: 2 };

/** Returns the URLs in the certificate's CRL Distribution Points extension. */
export function crlUrls(certificate: X509Certificate): string[] {
  return urlsIn(structureOf(certificate).extension(OID.points)?.valueObj);
}

/** Returns the URLs in the certificate's Freshest CRL extension, with which it may name its delta list itself. */
export function deltaUrls(certificate: X509Certificate): string[] {
  return urlsIn(structureOf(certificate).extension(OID.deltas)?.valueObj);
}

/** Returns when a list says that it was issued, without verifying it. Undefined if it is no list, or claims a time to come. */
export function thisUpdateOf(bytes: Uint8Array): Date | undefined {
  try {
    const { fields } = fieldsOfCrl(asBuffer(withoutArmor(bytes)));
    const written = fields.find(([tag = 0]) => TIME_TAGS.includes(tag));
    const thisUpdate = written && timeOf(parseDer(written));
    return thisUpdate && thisUpdate.getTime() < Date.now() + CLOCK_SKEW_MS ? thisUpdate : undefined;
  } catch {
    return undefined;
  }
}

/**
 * Returns what a CRL, in DER or PEM and fetched from `url`, says about `certificate`. Throws unless `issuer` is its
 * named issuer, may sign CRLs and did sign it, its scope covers the certificate, its nextUpdate is in the future, and
 * every critical extension of the list and of this certificate's entry is known. It does not check thisUpdate. Pass the
 * result to `statusInLists`, since it may be a delta CRL.
 */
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
  // TBSCertList: an optional version, then signature, issuer, thisUpdate and the optional fields.
  const [, name, , ...rest] = content.subs.slice(member(content, 0).tag.isInteger() ? 1 : 0);
  expectIssuedBy(issuer, { list, name, signedBytes });

  const entries = rest.find((each) => each.tag.isUniversal() && each.tag.constructed)?.subs ?? [];
  const ownEntry = entries.find((each) => member(each, 0).value.equals(serialNumber));
  const extensions = extensionsIn(tagged(content, 0)?.subs[0]);
  const entry = ownEntry && extensionsIn(ownEntry.subs[2]);
  expectUnderstood(extensions);
  expectUnderstood(entry);
  const valueOf = (wanted: string): ASN1Obj | undefined => extensions.find(({ oid }) => oid === wanted)?.value;
  const base = valueOf(OID.base)?.toInteger();
  const scope = valueOf(OID.scope)?.subs ?? [];
  if (!scope.every((field) => isInScope(field, certificate, base === undefined ? url : undefined)))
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

/**
 * Returns the certificate's status from a complete CRL and its optional delta, whose entry takes precedence. A
 * certificate on hold is revoked. Throws if `whole` is itself a delta, or if the CRL numbers show that `delta` does not
 * apply to it.
 */
export function statusInLists(whole: RevocationList, delta: RevocationList | undefined): Status {
  if (whole.base !== undefined) throw new Error('it is a delta, and not a whole list');
  const { number = -1n } = whole;
  if (delta && (delta.base === undefined || delta.base > number || (delta.number ?? -1n) < number))
    throw new Error('its delta belongs to another list');
  const entry = delta?.entry ?? whole.entry;
  const isRemoved = reasonIn(entry) === REMOVE_FROM_LIST;
  const nextUpdate = delta && delta.nextUpdate < whole.nextUpdate ? delta.nextUpdate : whole.nextUpdate;
  return { nextUpdate, revocation: entry && !isRemoved ? toRevocation(entry) : undefined };
}

/** True if a whole list revokes the certificate in a way that no delta can undo. */
export function revokesForGood({ base, entry }: RevocationList): boolean {
  return base === undefined && entry !== undefined && ![ON_HOLD, REMOVE_FROM_LIST].includes(reasonIn(entry) ?? 0);
}

function reasonIn(entry: readonly Extension[] | undefined): number | undefined {
  return entry?.find(({ oid }) => oid === OID.reason)?.value.value[0];
}

function withoutArmor(bytes: Uint8Array): Uint8Array {
  return bytes[0] === 0x30 ? bytes : (readArmor(decodeText(bytes))[0]?.bytes ?? bytes);
}

function expectIssuedBy(
  issuer: X509Certificate,
  { list, name, signedBytes }: { list: ASN1Obj; name: ASN1Obj | undefined; signedBytes: Buffer },
): void {
  const signed = { data: signedBytes, signature: member(list, 2).value.subarray(1) };
  const isNamed = name?.value.equals(structureOf(issuer).subject);
  if (!isNamed || !isStatusSignedWith(algorithmIn(member(list, 1)), issuer.publicKey, signed, 'list'))
    throw new Error('the issuer did not sign it');
  // DER leaves out the zeros at the end, so a bit that is not there is not set.
  const usages = keyUsageBits(structureOf(issuer));
  if (usages && usages[CRL_SIGN] !== 1)
    throw new Error("the issuer's certificate lacks the key usage for signing lists");
}

function expectUnderstood(extensions: readonly Extension[] = []): void {
  const unknown = extensions.find(({ oid, isCritical }) => isCritical && !UNDERSTOOD.includes(oid));
  if (unknown) throw new Error(`its critical extension ${unknown.oid} is unknown`);
}

/**
 * True if one field of the Issuing Distribution Point extension covers the certificate. An issuer may partition its
 * CRL, and over plain HTTP an attacker could serve the wrong partition. Fields such as onlySomeReasons and indirectCRL
 * give false.
 */
function isInScope(field: ASN1Obj, { ca }: X509Certificate, url: string | undefined): boolean {
  const { tag } = field;
  if (tag.isContextSpecific(SCOPE.name)) return url === undefined || urlsIn(field).includes(url);
  return tag.isContextSpecific(ca ? SCOPE.onlyCas : SCOPE.onlyLeaves);
}

function urlsIn(holder: ASN1Obj | undefined): string[] {
  return (holder?.subs ?? []).flatMap((each) =>
    each.tag.isContextSpecific(NAME_TAG.uri) ? each.value.toString() : urlsIn(each),
  );
}
