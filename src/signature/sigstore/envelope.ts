import { BUNDLE_V02_MEDIA_TYPE, bundleFromJSON, type TransparencyLogEntry } from '@sigstore/bundle';
import { dsse } from '@sigstore/core';
import type { StoredSignature } from '../../image/stored-signature.ts';
import { parseBoundedJson } from '../../parse/bounded-json.ts';
import { dig, digList, digNumber, digString, isObject, tryParseJson } from '../../parse/values.ts';
import { asBuffer, decodeBase64 } from '../../support/bytes.ts';
import { readArmor } from '../armor.ts';
import { isDamage, malformed, OtherKind, parseWithLibrary } from '../fault.ts';
import { splitEnvelope } from './large-envelope.ts';

/** A parsed Sigstore signature, in the same shape for every storage format. Nothing in it is verified. */
export interface Envelope {
  readonly payload: Buffer;
  /** What the signature covers: the payload, or its DSSE encoding. */
  readonly signedBytes: Buffer;
  /** A DSSE envelope may have several signatures. The other formats have one. */
  readonly signatures: readonly Buffer[];
  /** The bytes as stored in the registry. Log entries and timestamps from early cosign cover these bytes. */
  readonly blob: Buffer;
  readonly certificate?: Buffer | undefined;
  /** Further certificates that the signer supplied. They may serve as intermediates, but never as trust anchors. */
  readonly offeredChain: readonly Buffer[];
  readonly keyHint?: string | undefined;
  readonly logEntries: readonly TransparencyLogEntry[];
  readonly timestamps: readonly Buffer[];
}

export const ANNOTATION = {
  signature: 'dev.cosignproject.cosign/signature',
  certificate: 'dev.sigstore.cosign/certificate',
  chain: 'dev.sigstore.cosign/chain',
  logEntry: 'dev.sigstore.cosign/bundle',
  timestamp: 'dev.sigstore.cosign/rfc3161timestamp',
} as const;

const IN_TOTO = 'application/vnd.in-toto+json';
/** The most signatures, log entries, timestamps or chain certificates in one envelope. Each costs a signature check. */
const MAX_PARTS = 32;
const MAX_ANNOTATION_LENGTH = 2 ** 18;

/**
 * Parses a bundle, a cosign signature layer or a DSSE layer. Throws OtherKind for a bundle that signs a file, and a
 * SignatureFault or InputError if the input is malformed or too large. It verifies nothing.
 */
export function readEnvelope(stored: StoredSignature): Envelope {
  const envelope = readLarge(stored) ?? readWhole(stored);
  if ([envelope.signatures, envelope.logEntries, envelope.timestamps].some(({ length }) => length > MAX_PARTS)) {
    throw malformed(`it holds more than ${MAX_PARTS} signatures, log entries or timestamps`);
  }
  return envelope;
}

function readWhole(stored: StoredSignature): Envelope {
  return stored.format === 'bundle' ? readBundle(asBuffer(stored.bytes)) : readLayer(stored);
}

/** Gives the same as `readWhole` with less memory, or undefined if the envelope is not of the usual form. */
function readLarge(stored: StoredSignature): Envelope | undefined {
  const blob = asBuffer(stored.bytes);
  const split = stored.format === 'bundle' || stored.format === 'dsse' ? splitEnvelope(blob) : undefined;
  if (!split) return undefined;
  const envelope = readWhole({ ...stored, bytes: split.rest });
  return envelope.payload.equals(split.marker) ? { ...envelope, ...inToto(IN_TOTO, split.payload), blob } : undefined;
}

function readBundle(blob: Buffer): Envelope {
  const document = asOlderBundle(parseJson(blob));
  const { content, verificationMaterial: material } = parseWithLibrary(() => bundleFromJSON(document));
  if (content.$case !== 'dsseEnvelope') throw new OtherKind('a signature of a file');
  const { payloadType, payload, signatures } = content.dsseEnvelope;
  const key = material.content;
  const chain = key.$case === 'x509CertificateChain' ? key.x509CertificateChain.certificates : [];
  const [certificate, ...offeredChain] = (key.$case === 'certificate' ? [key.certificate] : chain).map(
    ({ rawBytes }) => rawBytes,
  );
  return {
    ...inToto(payloadType, payload),
    signatures: signatures.map(({ sig }) => sig),
    blob,
    certificate,
    offeredChain: offeredChain.slice(0, MAX_PARTS),
    keyHint: key.$case === 'publicKey' ? key.publicKey.hint : undefined,
    logEntries: material.tlogEntries,
    timestamps: material.timestampVerificationData?.rfc3161Timestamps.map((each) => each.signedTimestamp) ?? [],
  };
}

/**
 * Relabels a version 0.3 bundle that has a certificate chain as version 0.2, so that @sigstore/bundle accepts it.
 * Version 0.3 forbids a chain, yet signers with their own CA write one, and cosign reads it.
 */
function asOlderBundle(document: unknown): unknown {
  const hasChain = isObject(document) && dig(document, 'verificationMaterial', 'x509CertificateChain') !== undefined;
  const isLatest = /[v=]0\.3\b/.test(digString(document, 'mediaType') ?? '');
  return hasChain && isLatest ? { ...document, mediaType: BUNDLE_V02_MEDIA_TYPE } : document;
}

function readLayer({ format, bytes, annotations }: StoredSignature): Envelope {
  if (Object.values(ANNOTATION).some((name) => (annotations[name]?.length ?? 0) > MAX_ANNOTATION_LENGTH)) {
    throw malformed(`an annotation of the layer is longer than ${MAX_ANNOTATION_LENGTH} characters`);
  }
  const blob = asBuffer(bytes);
  const timestamp = digString(tryParseJson(annotations[ANNOTATION.timestamp] ?? ''), 'SignedRFC3161Timestamp');
  const shared = {
    blob,
    certificate: annotatedCertificates(annotations[ANNOTATION.certificate])[0],
    offeredChain: readOfferedChain(annotations[ANNOTATION.chain]),
    logEntries: annotatedLogEntries(tryParseJson(annotations[ANNOTATION.logEntry] ?? '')),
    timestamps: timestamp ? [Buffer.from(timestamp, 'base64')] : [],
  };
  if (format === 'cosign') {
    const signature = annotations[ANNOTATION.signature];
    if (!signature) throw malformed('the signature layer carries no signature');
    return { ...shared, payload: blob, signedBytes: blob, signatures: [decodeBase64(signature)] };
  }
  const document = parseJson(blob);
  return {
    ...shared,
    ...inToto(digString(document, 'payloadType'), Buffer.from(digString(document, 'payload') ?? '', 'base64')),
    signatures: digList(document, 'signatures').map((each) => decodeBase64(digString(each, 'sig') ?? '')),
  };
}

function parseJson(blob: Buffer): unknown {
  const document = parseBoundedJson(blob, 'manifestValues');
  if (document === undefined) throw malformed('a stored envelope or bundle is not JSON');
  return document;
}

function inToto(payloadType: string | undefined, payload: Buffer): Pick<Envelope, 'payload' | 'signedBytes'> {
  if (payloadType !== IN_TOTO) throw malformed('the envelope holds no in-toto statement');
  const signedBytes = dsse.preAuthEncoding(payloadType, payload);
  // The signed bytes end with the payload, so its first copy need not be kept.
  return { payload: signedBytes.subarray(signedBytes.length - payload.length), signedBytes };
}

/**
 * Returns the DER of each PEM certificate in an annotation, unparsed. Throws if the annotation is not blank and has no
 * PEM block, or has a block that is not a certificate.
 */
export function annotatedCertificates(pem = ''): Buffer[] {
  const blocks = readArmor(pem);
  if (blocks.length === 0 && pem.trim() !== '') throw malformed('a certificate annotation is not PEM');
  if (blocks.some(({ label }) => label !== 'CERTIFICATE')) throw malformed('a certificate annotation holds a key');
  return blocks.map(({ bytes }) => bytes);
}

/**
 * Returns the certificates in cosign's chain annotation. A damaged annotation gives an empty list instead of an error,
 * because most signatures verify without it.
 */
function readOfferedChain(pem: string | undefined): Buffer[] {
  try {
    return annotatedCertificates(pem).slice(0, MAX_PARTS);
  } catch (error) {
    if (!isDamage(error)) throw error;
    return [];
  }
}

/** Converts cosign's Rekor bundle annotation into the form of log entry that a Sigstore bundle has. */
function annotatedLogEntries(annotation: unknown): TransparencyLogEntry[] {
  const payload = dig(annotation, 'Payload');
  if (payload === undefined) return [];
  const base64 = (text = ''): Buffer => Buffer.from(text, 'base64');
  const canonicalizedBody = base64(digString(payload, 'body'));
  const body = parseBoundedJson(canonicalizedBody, 'manifestValues');
  return [
    {
      canonicalizedBody,
      kindVersion: { kind: digString(body, 'kind') ?? '', version: digString(body, 'apiVersion') ?? '' },
      logId: { keyId: Buffer.from(digString(payload, 'logID') ?? '', 'hex') },
      logIndex: String(digNumber(payload, 'logIndex')),
      integratedTime: String(digNumber(payload, 'integratedTime')),
      inclusionPromise: { signedEntryTimestamp: base64(digString(annotation, 'SignedEntryTimestamp')) },
      inclusionProof: undefined,
    },
  ];
}
