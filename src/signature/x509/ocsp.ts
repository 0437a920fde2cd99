// An OCSP answer counts only if it is current, is about this certificate, and comes from its issuer or from a responder that
// the issuer has certified for that. Anything else throws.
import { createHash, X509Certificate } from 'node:crypto';
import type { ASN1Obj } from '@sigstore/core';
import { structureOf } from './certificate.ts';
import { hasStrongSignature, isValidAt } from './chain.ts';
import { encodeDer, extensionsIn, hashIn, isSignedWith, member, parseDer, tagged, timeOf } from './der.ts';
import { expectCurrent, type Status, toRevocation } from './status.ts';

const [INTEGER, OCTETS, SEQUENCE] = [0x02, 0x04, 0x30];
const SHA1_IDENTIFIER = Buffer.from('300906052b0e03021a0500', 'hex');
const OCSP_SIGNING = '1.3.6.1.5.5.7.3.9';
const STATUS = { good: 0, revoked: 1 };

export function ocspUrls({ infoAccess = '' }: X509Certificate): string[] {
  return [...infoAccess.matchAll(/^OCSP - URI:([^"\s]\S*)$/gm)].map(([, url = '']) => url);
}

export function ocspRequest(certificate: X509Certificate, issuer: X509Certificate): Buffer {
  const [nameHash, keyHash] = issuerHashes(issuer, 'sha1');
  const serial = structureOf(certificate).serialNumber;
  const id = encodeDer(
    SEQUENCE,
    SHA1_IDENTIFIER,
    encodeDer(OCTETS, nameHash),
    encodeDer(OCTETS, keyHash),
    encodeDer(INTEGER, serial),
  );
  // One request, in a list, in the part to be signed, in the whole.
  return [1, 2, 3, 4].reduce((inner) => encodeDer(SEQUENCE, inner), id);
}

export function readOcspResponse(der: Uint8Array, certificate: X509Certificate, issuer: X509Certificate): Status {
  const outer = parseDer(der);
  if (member(outer, 0).value[0] !== 0)
    throw new Error(`it declines to answer (status ${member(outer, 0).value[0] ?? ''})`);
  const answer = parseDer(member(outer, 1, 0, 1).value);
  const responders = (tagged(answer, 0)?.subs[0]?.subs ?? [])
    .slice(0, 4)
    .map((each) => new X509Certificate(each.toDER()));
  const signers = [issuer, ...responders.filter((responder) => isResponderOf(responder, issuer))];
  if (!signers.some(({ publicKey }) => isSignedWith(answer, publicKey))) throw new Error('the issuer did not sign it');

  const list = member(answer, 0).subs.find(({ tag }) => tag.isUniversal() && tag.constructed);
  const own = list?.subs.find((each) => isAbout(member(each, 0), certificate, issuer));
  if (!own) throw new Error('it is about another certificate');
  const [, status, , ...optional] = own.subs;
  const part = (number: number): ASN1Obj | undefined =>
    optional.find(({ tag }) => tag.isContextSpecific(number))?.subs[0];
  const written = part(0);
  const nextUpdate = expectCurrent(written && timeOf(written));
  if (status?.tag.isContextSpecific(STATUS.good)) return { nextUpdate };
  if (status?.tag.isContextSpecific(STATUS.revoked))
    return { nextUpdate, revocation: toRevocation(extensionsIn(part(1))) };
  throw new Error('it does not know the certificate');
}

function isResponderOf(responder: X509Certificate, issuer: X509Certificate): boolean {
  const usages = (responder.keyUsage as string[] | undefined) ?? [];
  return (
    usages.includes(OCSP_SIGNING) &&
    isValidAt([responder], new Date()) &&
    hasStrongSignature(responder) &&
    responder.verify(issuer.publicKey)
  );
}

function isAbout(id: ASN1Obj, certificate: X509Certificate, issuer: X509Certificate): boolean {
  const expected = [...issuerHashes(issuer, hashIn(member(id, 0)) ?? 'sha1'), structureOf(certificate).serialNumber];
  return expected.every((value, index) => value.equals(member(id, index + 1).value));
}

function issuerHashes(issuer: X509Certificate, hash: string): [name: Buffer, key: Buffer] {
  const { subject, publicKey } = structureOf(issuer);
  const keyBits = member(parseDer(publicKey), 1).value.subarray(1);
  return [createHash(hash).update(encodeDer(SEQUENCE, subject)).digest(), createHash(hash).update(keyBits).digest()];
}
