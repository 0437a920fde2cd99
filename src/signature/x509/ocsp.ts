// Builds OCSP requests and verifies OCSP responses (RFC 6960).
import { createHash, X509Certificate } from 'node:crypto';
import type { CertID } from '@peculiar/asn1-ocsp';
import { asn1Schema, asn1X509, bytesOf, parseAs, parseRaw, toAlgorithm } from './asn1.ts';
import { structureOf } from './certificate.ts';
import { hasStrongSignature, isValidAt } from './chain.ts';
import { encodeDer, extensionsIn, hashOf, timeOf } from './der.ts';
import { asn1Ocsp, type BasicResponse, ocspSchemas, type SingleResponse } from './ocsp-schemas.ts';
import { expectCurrent, isStatusSignedWith, type Status, toRevocation } from './status.ts';

const SEQUENCE = 0x30;
const SHA1 = '1.3.14.3.2.26';
const OCSP_SIGNING = '1.3.6.1.5.5.7.3.9';
/** The context-specific tags of the CertStatus choice. Any other tag means that the status is unknown. */
const CERT_STATUS_TAG = { good: 0, revoked: 1 };
/** How many of a response's certificates are tried as a delegated responder. Each can cost two signature checks. */
const MAX_RESPONDERS = 4;

/** Returns the OCSP URLs in the certificate's Authority Information Access extension. */
export function ocspUrls({ infoAccess = '' }: X509Certificate): string[] {
  return [...infoAccess.matchAll(/^OCSP - URI:([^"\s]\S*)$/gm)].map(([, url = '']) => url);
}

/** Returns the DER of an unsigned OCSPRequest for one certificate, with a SHA-1 CertID and no nonce. */
export function ocspRequest(certificate: X509Certificate, issuer: X509Certificate): Buffer {
  const { AsnConvert, OctetString } = asn1Schema();
  const { AlgorithmIdentifier } = asn1X509();
  const { CertID, OCSPRequest, Request, TBSRequest } = asn1Ocsp();
  const { nameHash, keyHash } = issuerHashes(issuer, 'sha1');
  const reqCert = new CertID({
    hashAlgorithm: new AlgorithmIdentifier({ algorithm: SHA1, parameters: null }),
    issuerNameHash: new OctetString(nameHash),
    issuerKeyHash: new OctetString(keyHash),
    serialNumber: Uint8Array.from(structureOf(certificate).serialNumber).buffer,
  });
  const tbsRequest = new TBSRequest({ requestList: [new Request({ reqCert })] });
  return Buffer.from(AsnConvert.serialize(new OCSPRequest({ tbsRequest })));
}

/**
 * Returns the status, good or revoked, that an OCSP response gives for `certificate`. Throws unless the response is
 * successful, is signed by `issuer` or by a responder that `issuer` delegated to, has an entry for this certificate,
 * and has a nextUpdate in the future. Also throws if the status is unknown. It does not check thisUpdate, a nonce, or
 * whether the responder's own certificate is revoked, so a response can be replayed until its nextUpdate.
 */
export function readOcspResponse(der: Uint8Array, certificate: X509Certificate, issuer: X509Certificate): Status {
  const { OCSPResponse, OCSPResponseStatus } = asn1Ocsp();
  const { BasicResponse, ResponseData } = ocspSchemas();
  const { responseStatus, responseBytes } = parseAs(OCSPResponse, der);
  if (responseStatus !== OCSPResponseStatus.successful)
    throw new Error(`it declines to answer (status ${responseStatus})`);
  const response = parseAs(BasicResponse, bytesOf(responseBytes?.response.buffer));
  if (!isSignedFor(issuer, response)) throw new Error('the issuer did not sign it');

  const { responses } = parseAs(ResponseData, bytesOf(response.tbsResponseData));
  const entry = responses.find(({ certID }) => identifies(certID, certificate, issuer));
  if (!entry) throw new Error('it is about another certificate');
  return statusOf(entry);
}

/** True if the issuer, or a delegated responder whose certificate is in the response, signed the response. */
function isSignedFor(issuer: X509Certificate, response: BasicResponse): boolean {
  const { tbsResponseData, signatureAlgorithm, signature, certs = [] } = response;
  const offered = certs.slice(0, MAX_RESPONDERS).map((each) => new X509Certificate(bytesOf(each)));
  const signers = [issuer, ...offered.filter((responder) => isResponderOf(responder, issuer))];
  const signed = { data: bytesOf(tbsResponseData), signature: bytesOf(signature) };
  return signers.some(({ publicKey }) =>
    isStatusSignedWith(toAlgorithm(signatureAlgorithm), publicKey, signed, 'response'),
  );
}

/**
 * True if the issuer signed the responder's certificate for OCSP signing, with a strong algorithm, and that certificate
 * is valid now.
 */
function isResponderOf(responder: X509Certificate, issuer: X509Certificate): boolean {
  const usages = (responder.keyUsage as string[] | undefined) ?? [];
  return (
    usages.includes(OCSP_SIGNING) &&
    isValidAt([responder], new Date()) &&
    hasStrongSignature(responder) &&
    responder.verify(issuer.publicKey)
  );
}

function identifies(id: CertID, certificate: X509Certificate, issuer: X509Certificate): boolean {
  const { nameHash, keyHash } = issuerHashes(issuer, hashOf(toAlgorithm(id.hashAlgorithm)) ?? 'sha1');
  return (
    nameHash.equals(bytesOf(id.issuerNameHash.buffer)) &&
    keyHash.equals(bytesOf(id.issuerKeyHash.buffer)) &&
    structureOf(certificate).serialNumber.equals(bytesOf(id.serialNumber))
  );
}

function statusOf({ certStatus, nextUpdate: rawTime, singleExtensions }: SingleResponse): Status {
  const nextUpdate = expectCurrent(rawTime ? timeOf(parseRaw(rawTime)) : undefined);
  const { tag } = parseRaw(certStatus);
  if (tag.isContextSpecific(CERT_STATUS_TAG.good)) return { nextUpdate };
  if (!tag.isContextSpecific(CERT_STATUS_TAG.revoked)) throw new Error('it does not know the certificate');
  const extensions = singleExtensions ? extensionsIn(parseRaw(singleExtensions)) : [];
  return { nextUpdate, revocation: toRevocation(extensions) };
}

/** Returns a CertID's issuerNameHash and issuerKeyHash. */
function issuerHashes(issuer: X509Certificate, hash: string): { nameHash: Buffer; keyHash: Buffer } {
  const { subject, publicKey } = structureOf(issuer);
  const { subjectPublicKey } = parseAs(asn1X509().SubjectPublicKeyInfo, publicKey);
  return {
    // `subject` is the contents of the Name, without its tag and length.
    nameHash: createHash(hash).update(encodeDer(SEQUENCE, subject)).digest(),
    keyHash: createHash(hash).update(bytesOf(subjectPublicKey)).digest(),
  };
}
