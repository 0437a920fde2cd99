import { isDigest } from '../image/digest.ts';
import { parseBoundedJson } from '../parse/bounded-json.ts';
import { parseStrictJson } from '../parse/strict-json.ts';
import { dig, digAsGo, digList, digString, hasExactly, isObject, type JsonObject } from '../parse/values.ts';
import { asBuffer } from '../support/bytes.ts';
import { badPayload, describeDamage, malformed } from './fault.ts';

/** What a signed payload says about one image. */
export interface Claim {
  readonly digest: string;
  readonly reference?: string | undefined;
  /** The manifest's media type and size. Only Notation signs these. */
  readonly descriptor?: { readonly mediaType: string; readonly size: number };
  readonly annotations: JsonObject;
}

export interface Statement {
  readonly predicateType: string;
  readonly claims: readonly Claim[];
  readonly document: JsonObject;
}

export const ATOMIC_SIGNATURE = 'atomic container signature';
export const COSIGN_SIGNATURE = 'cosign container image signature';
const STATEMENT_TYPES = new Set(['https://in-toto.io/Statement/v0.1', 'https://in-toto.io/Statement/v1']);

/**
 * Parses a simple-signing payload as strictly as podman does. Throws a SignatureFault unless it is strict JSON with
 * exactly the known fields, the given `type`, a valid digest and a reference. It verifies no signature, and does not
 * compare the claim with an image.
 */
export function readPodmanPayload(bytes: Uint8Array, type: typeof ATOMIC_SIGNATURE | typeof COSIGN_SIGNATURE): Claim {
  const payload = parsePayload(bytes);
  const critical = dig(payload, 'critical');
  const hasExactFields =
    hasExactly(payload, 'critical', 'optional') &&
    hasExactly(critical, 'type', 'image', 'identity') &&
    hasExactly(critical.image, 'docker-manifest-digest') &&
    hasExactly(critical.identity, 'docker-reference');
  if (!hasExactFields) throw badPayload('the signed payload has a missing or unknown field');
  if (critical.type !== type) throw badPayload(`the signed payload is not of type "${type}"`);
  const optional = payload.optional === null && type === COSIGN_SIGNATURE ? {} : payload.optional;
  if (!isWellFormedOptional(optional)) throw badPayload('the "optional" part of the signed payload is malformed');
  const claim = toClaim(payload);
  if (claim.reference === undefined) throw badPayload('the signed payload names no image');
  return claim;
}

function isWellFormedOptional(optional: unknown): boolean {
  if (!isObject(optional)) return false;
  const { creator = '', timestamp = 0 } = optional;
  return typeof creator === 'string' && Number.isInteger(timestamp);
}

/**
 * Parses a simple-signing payload as cosign does. Throws a SignatureFault unless it is strict JSON with a valid digest.
 * Its type and other fields are not checked, and no signature is verified.
 */
export function readCosignPayload(bytes: Uint8Array): Claim {
  return toClaim(parsePayload(bytes));
}

function parsePayload(bytes: Uint8Array): unknown {
  try {
    return parseStrictJson(bytes, 'manifestValues');
  } catch (error) {
    throw badPayload(`the signed payload is not strict JSON (${describeDamage(error)})`);
  }
}

/**
 * Reads the digest, image reference and annotations from a simple-signing payload. Matches JSON keys without regard to
 * case, as Go does, because early cosign capitalised them.
 */
function toClaim(payload: unknown): Claim {
  const digest = digAsGo(payload, 'critical', 'image', 'docker-manifest-digest');
  if (typeof digest !== 'string' || !isDigest(digest)) throw badPayload('the signed payload names no valid digest');
  const reference = digAsGo(payload, 'critical', 'identity', 'docker-reference');
  const optional = digAsGo(payload, 'optional');
  return {
    digest,
    reference: typeof reference === 'string' ? reference : undefined,
    annotations: isObject(optional) ? optional : {},
  };
}

/**
 * Parses an in-toto statement, with one claim for each subject that has a SHA-256 digest. Throws unless it has a known
 * `_type` and a `predicateType`, and is within the limit statementValues. It may be tens of megabytes, so this uses the
 * native JSON parser, which does not refuse duplicate keys. No signature is verified.
 */
export function readStatement(bytes: Uint8Array): Statement {
  const document = parseBoundedJson(asBuffer(bytes), 'statementValues');
  const predicateType = digString(document, 'predicateType');
  if (!isObject(document) || predicateType === undefined || !STATEMENT_TYPES.has(digString(document, '_type') ?? '')) {
    throw malformed('the payload is not an in-toto statement');
  }
  const claims = digList(document, 'subject').flatMap((subject): Claim[] => {
    const hex = digString(subject, 'digest', 'sha256');
    return hex === undefined ? [] : [{ digest: `sha256:${hex}`, annotations: objectAt(subject, 'annotations') }];
  });
  return { predicateType, claims, document };
}

/**
 * Returns the predicate types that a text search finds in an unparsed statement. A nested field can fool the search, so
 * use the result only to choose a message, and never to accept a signature.
 */
export function glimpsePredicateTypes(bytes: Uint8Array): string[] {
  const found = asBuffer(bytes)
    .toString('latin1')
    .matchAll(/"predicateType"\s{0,9}:\s{0,9}"([^"]{0,500})"/g);
  return [...new Set(Array.from(found, ([, type = '']) => type))];
}

function objectAt(value: unknown, key: string): JsonObject {
  const found = dig(value, key);
  return isObject(found) ? found : {};
}
