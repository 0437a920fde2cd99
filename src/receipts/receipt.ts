// The stored format of a receipt: a record of an earlier allow, kept in the cluster so that any replica can fall back
// on it.
import { isSha256Digest } from '../image/digest.ts';
import { tryParseJson } from '../parse/values.ts';
import { contentId } from '../support/bytes.ts';
import { interner } from '../support/intern.ts';

/** What a receipt is about: one image under one policy, named by its tag or else by its digest. */
export interface ReceiptSubject {
  readonly policy: string;
  readonly repository: string;
  /** Empty for an image by digest. Otherwise the receipt also records that this tag resolved to `digest`. */
  readonly tag: string;
  readonly digest: string;
}

export interface Receipt extends ReceiptSubject {
  readonly namespace: string;
  /** A hash of the requirements, keys and mirrors under which the image was verified. See verify/caching/basis.ts. */
  readonly basis: string;
  /**
   * The shortened digests of the manifests inside the image, if it is an index. They show which `repo@sha256:…` policy
   * scopes apply to it, so that a scope for another image does not invalidate this receipt. Unset if unknown.
   */
  readonly members: readonly string[] | undefined;
  /**
   * The time at which the image was last verified or, if the receipt is invalidated, found to fail. Of two receipts for
   * the same image, policy and namespace, the later wins.
   */
  readonly seenAt: number;
  /**
   * The time after which this record may no longer admit the image, because a signing key or an attestation's `maxAge`
   * has expired. 0 marks it as invalidated. It then stays stored as a tombstone, so that a slower replica cannot write
   * the valid record back.
   */
  readonly validUntil: number;
  /**
   * A short hash of the registry credentials that the image was verified with. Unset in a receipt of release 0.2.0, as
   * is `sources`.
   */
  readonly logins?: string | undefined;
  /** A short hash of each registry, mirror or store that served the image or one of its signatures. */
  readonly sources?: readonly string[] | undefined;
}

export const FORMAT_VERSION = 1;
export const MEMBER_LENGTH = 8;

/**
 * The length of the hashes in a receipt's `logins` and `sources`. Four base64 characters are 24 bits: too few to reveal
 * a credential, and too many for another namespace to find credentials with the same hash by trial.
 */
const SHORT_ID_LENGTH = 4;
const NO_MEMBERS: readonly string[] = [];
const sharedText = interner<string>((text) => text);
const sharedList = interner<readonly string[]>((list) => list.join());

export function shortIdOf(text: string): string {
  return contentId(text).slice(0, SHORT_ID_LENGTH);
}

/**
 * Returns a receipt's map key, or *slot*. For each policy, a namespace has one receipt for each tag and one for each
 * digest.
 */
export function slotOf({ namespace, policy, repository, tag, digest }: ReceiptSubject & { namespace: string }): string {
  // `join` makes a flat string. A template literal would make a V8 rope, which takes more memory as a map key.
  return [namespace, policy, repository, tag || digest].join(' ');
}

/**
 * Formats a receipt (a saved record that an image was allowed) as one line of JSON. Times are Unix milliseconds. JSON
 * turns two values into null: unknown `members` (the manifests inside an index), and a `validUntil` of Infinity.
 */
export function formatReceipt({
  namespace,
  policy,
  repository,
  tag,
  digest,
  basis,
  members,
  seenAt,
  validUntil,
}: Receipt): string {
  return JSON.stringify([namespace, policy, repository, tag, digest, basis, members, seenAt, validUntil]);
}

/** Parses one line. Returns undefined if it is malformed, so that the rest of the ConfigMap still loads. */
export function parseReceipt(line: string): Receipt | undefined {
  const fields = tryParseJson(line);
  if (!Array.isArray(fields) || fields.length !== 9) return undefined;
  const [members, seenAt, validUntil] = fields.slice(6) as unknown[];
  const texts = fields.slice(0, 6) as unknown[];
  if (!texts.every(isText) || !areMembers(members) || typeof seenAt !== 'number' || !isTimeOrNever(validUntil))
    return undefined;
  const [namespace = '', policy = '', repository = '', tag = '', digest = '', basis = ''] = texts;
  if (!isSha256Digest(digest)) return undefined;
  return compact({
    namespace,
    policy,
    repository,
    tag,
    digest,
    basis,
    members: members ?? undefined,
    seenAt,
    validUntil: validUntil ?? Infinity,
  });
}

/**
 * Formats a receipt for its ConfigMap. `logins` and `sources` go on a second line, which release 0.2.0 skips as
 * malformed. So replicas of 0.2.0 can share the ConfigMaps during an upgrade, and after a rollback.
 */
export function formatLines(receipt: Receipt): string {
  const { logins, sources = [] } = receipt;
  return `${formatReceipt(receipt)}\n${logins === undefined ? '' : `${JSON.stringify([logins, ...sources])}\n`}`;
}

export function parseLines(text: string): Receipt[] {
  const lines = text.split('\n');
  return lines.flatMap((line, index) => {
    const receipt = parseReceipt(line);
    const ids = receipt && tryParseJson(lines[index + 1] ?? '');
    if (!receipt || !Array.isArray(ids) || !ids.every(isText)) return receipt ?? [];
    const [logins, ...sources] = ids;
    return compact({ ...receipt, logins, sources });
  });
}

/** Returns a copy with its repeated strings and lists interned, since tens of thousands of receipts are in memory. */
export function compact(receipt: Receipt): Receipt {
  return {
    namespace: sharedText(receipt.namespace),
    policy: sharedText(receipt.policy),
    repository: sharedText(receipt.repository),
    tag: receipt.tag,
    digest: receipt.digest,
    basis: sharedText(receipt.basis),
    members: receipt.members?.length === 0 ? NO_MEMBERS : receipt.members,
    seenAt: receipt.seenAt,
    validUntil: receipt.validUntil,
    logins: receipt.logins && sharedText(receipt.logins),
    sources: receipt.sources && sharedList(receipt.sources),
  };
}

function isText(value: unknown): value is string {
  return typeof value === 'string';
}

function isTimeOrNever(value: unknown): value is number | null {
  return value === null || typeof value === 'number';
}

function areMembers(value: unknown): value is string[] | null {
  return (
    value === null || (Array.isArray(value) && value.every((each) => isText(each) && each.length === MEMBER_LENGTH))
  );
}
