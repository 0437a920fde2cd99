// Parses a Notary Project signature, JWS or COSE, into one shape. Nothing is verified here.
import { decode, encode, type TagDecoder } from 'cborg';
import type { StoredSignature } from '../../image/stored-signature.ts';
import { parseRfc3339 } from '../../parse/date.ts';
import { parseStrictJson } from '../../parse/strict-json.ts';
import { dig, digList, digString, hasExactly, isObject } from '../../parse/values.ts';
import { asBuffer, decodeBase64 } from '../../support/bytes.ts';
import { malformed, OtherKind, parseWithLibrary } from '../fault.ts';

export interface NotationEnvelope {
  /** The signature algorithm by its JWS name, such as ES256. Empty if it is absent, or an unknown COSE algorithm. */
  readonly algorithm: string;
  /** The protected header's entries that have a text label. Times are converted to Dates. */
  readonly attributes: ReadonlyMap<string, unknown>;
  readonly critical: readonly string[];
  readonly payload: Buffer;
  readonly signedBytes: Uint8Array;
  readonly signature: Buffer;
  /** Leaf first. */
  readonly certificates: readonly Buffer[];
  readonly timestamp: Buffer | undefined;
}

export const ATTRIBUTE = {
  scheme: 'io.cncf.notary.signingScheme',
  signingTime: 'io.cncf.notary.signingTime',
  authenticSigningTime: 'io.cncf.notary.authenticSigningTime',
  expiry: 'io.cncf.notary.expiry',
  plugin: 'io.cncf.notary.verificationPlugin',
  pluginVersion: 'io.cncf.notary.verificationPluginMinVersion',
  timestamp: 'io.cncf.notary.timestampSignature',
  awsJob: 'com.amazonaws.signer.signingJob',
  awsProfileVersion: 'com.amazonaws.signer.signingProfileVersion',
} as const;

const PAYLOAD_TYPE = 'application/vnd.cncf.notary.payload.v1+json';
const TIMES: readonly string[] = [ATTRIBUTE.signingTime, ATTRIBUTE.authenticSigningTime, ATTRIBUTE.expiry];
const COSE = { algorithm: 1, critical: 2, contentType: 3, chain: 33, timeTag: 1, firstByte: 0xd2 } as const;
const COSE_ALGORITHMS = new Map<unknown, string>([
  [-37, 'PS256'],
  [-38, 'PS384'],
  [-39, 'PS512'],
  [-7, 'ES256'],
  [-35, 'ES384'],
  [-36, 'ES512'],
]);
const MAX_CERTIFICATES = 16;

/**
 * Parses an envelope. Throws OtherKind if its content type is not Notation's, and a SignatureFault or InputError if it
 * is malformed, has a duplicate key, or has no certificate or too many. It verifies nothing.
 */
export function readNotationEnvelope({ format, bytes }: Pick<StoredSignature, 'format' | 'bytes'>): NotationEnvelope {
  const envelope = format === 'notation-jws' ? readJws(bytes) : readCose(bytes);
  const { length } = envelope.certificates;
  if (length === 0 || length > MAX_CERTIFICATES)
    throw malformed(`a Notation signature needs from 1 to ${MAX_CERTIFICATES} certificates`);
  return envelope;
}

function readJws(bytes: Uint8Array): NotationEnvelope {
  const document = parseStrictJson(bytes, 'manifestValues');
  const part = (name: string): Buffer => {
    const text = digString(document, name) ?? '';
    const decoded = Buffer.from(text, 'base64url');
    if (text === '' || decoded.toString('base64url') !== text)
      throw malformed(`the ${name} of the JWS is not base64url`);
    return decoded;
  };
  const header = parseStrictJson(part('protected'), 'manifestValues');
  expectNotation(dig(header, 'cty'));
  if (!hasExactly(document, 'payload', 'protected', 'header', 'signature') || !isObject(header))
    throw malformed('the JWS has a missing or unknown field');
  const asValue = (name: string, value: unknown): unknown =>
    TIMES.includes(name) && typeof value === 'string' ? (parseRfc3339(value) ?? value) : value;
  const timestamp = digString(document, 'header', ATTRIBUTE.timestamp);
  return {
    algorithm: digString(header, 'alg') ?? '',
    attributes: new Map(Object.entries(header).map(([name, value]) => [name, asValue(name, value)])),
    critical: digList(header, 'crit').map(toText),
    payload: part('payload'),
    signedBytes: Buffer.from(`${toText(document.protected)}.${toText(document.payload)}`),
    signature: part('signature'),
    certificates: digList(document, 'header', 'x5c').map((each) => decodeBase64(toText(each))),
    timestamp: timestamp ? decodeBase64(timestamp) : undefined,
  };
}

function readCose(bytes: Uint8Array): NotationEnvelope {
  const parts = bytes[0] === COSE.firstByte ? decodeCbor(bytes.subarray(1)) : undefined;
  if (!Array.isArray(parts) || parts.length !== 4) throw malformed('it is not a COSE_Sign1 message');
  const [headerBytes, unprotected, payload, signature] = parts as unknown[];
  const header = toMap(decodeCbor(toBytes(headerBytes)));
  expectNotation(header.get(COSE.contentType));
  const critical = header.get(COSE.critical);
  const timestamp = toMap(unprotected).get(ATTRIBUTE.timestamp);
  return {
    algorithm: COSE_ALGORITHMS.get(header.get(COSE.algorithm)) ?? '',
    attributes: new Map([...header].filter((entry): entry is [string, unknown] => typeof entry[0] === 'string')),
    critical: Array.isArray(critical) ? critical.map(toText) : [],
    payload: toBytes(payload),
    signedBytes: encode(['Signature1', headerBytes, new Uint8Array(), payload]),
    signature: toBytes(signature),
    certificates: [toMap(unprotected).get(COSE.chain) ?? []].flat().map(toBytes),
    timestamp: timestamp === undefined ? undefined : toBytes(timestamp),
  };
}

function decodeCbor(bytes: Uint8Array): unknown {
  const toDate: TagDecoder = (content) => {
    const seconds = content();
    return typeof seconds === 'number' ? new Date(1000 * seconds) : seconds;
  };
  const options = {
    useMaps: true,
    rejectDuplicateMapKeys: true,
    allowIndefinite: false,
    tags: { [COSE.timeTag]: toDate },
  };
  return parseWithLibrary((): unknown => decode(bytes, options));
}

/** Throws OtherKind unless the content type is Notation's. Other tools also attach JWS and COSE to images. */
function expectNotation(contentType: unknown): void {
  if (contentType !== PAYLOAD_TYPE) throw new OtherKind("a signed envelope that is not Notation's");
}

/** Returns a string or number as text, and throws on any other value. COSE labels may be numbers. */
function toText(value: unknown): string {
  if (typeof value !== 'string' && typeof value !== 'number') throw malformed('a part of the envelope is not text');
  return String(value);
}

function toMap(value: unknown): ReadonlyMap<unknown, unknown> {
  if (!(value instanceof Map)) throw malformed('a COSE header is not a map');
  return value;
}

function toBytes(value: unknown): Buffer {
  if (!(value instanceof Uint8Array)) throw malformed('a part of the COSE message is not a string of bytes');
  return asBuffer(value);
}
