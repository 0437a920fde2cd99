// A receipt is an allow that is kept in the cluster, so that it outlives the replica that reached it.
import { isSha256Digest } from '../image/digest.ts';
import { tryParseJson } from '../parse/values.ts';
import { contentId } from '../support/bytes.ts';
import { interner } from '../support/intern.ts';

/** An image under one policy, by its tag or else by its digest. */
export interface ReceiptSubject {
  readonly policy: string;
  readonly repository: string;
  /** Empty for an image by digest. Otherwise the receipt also says that this tag led to the digest. */
  readonly tag: string;
  readonly digest: string;
}

export interface Receipt extends ReceiptSubject {
  readonly namespace: string;
  /** Names all that the verdict depended on. */
  readonly basis: string;
  /** The start of each digest inside the index, so that a ban on another build voids nothing. Unset if unknown. */
  readonly members: readonly string[] | undefined;
  /** When the registry last bore it out or, if it is void, contradicted it. Of two for one slot, the later wins. */
  readonly seenAt: number;
  /** 0 if it is void. It is then kept for a while, so that a slower replica cannot write it again. */
  readonly validUntil: number;
  /** The `shortIdOf` the logins that earned it. Unset in a receipt of release 0.2.0, as is `sources`. */
  readonly logins?: string | undefined;
  /** The `shortIdOf` each source that served the image or one of its signatures. */
  readonly sources?: readonly string[] | undefined;
}

export const FORMAT_VERSION = 1;
export const MEMBER_LENGTH = 8;

/** 24 bits: too few to give a token away, and too many for another namespace to match by trying. */
const SHORT_ID_LENGTH = 4;
const NO_MEMBERS: readonly string[] = [];
const sharedText = interner<string>((text) => text);
const sharedList = interner<readonly string[]>((list) => list.join());

export function shortIdOf(text: string): string {
  return contentId(text).slice(0, SHORT_ID_LENGTH);
}

/** A namespace has one receipt for each tag, and one for each digest that it names. */
export function slotOf({ namespace, policy, repository, tag, digest }: ReceiptSubject & { namespace: string }): string {
  // A template would give a chain of pieces, which takes more memory as a key than one joined string.
  return [namespace, policy, repository, tag || digest].join(' ');
}

/** One line of JSON. Times are in milliseconds, and null stands for never or unknown. */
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

/** Undefined for a damaged line, which loses only itself. */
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
 * A receipt's lines in a page. The logins and sources follow on a line of their own, which release 0.2.0 skips. So its
 * replicas can share the pages during an upgrade, and after a rollback.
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

/** An equal receipt that shares what it can with others, since tens of thousands are held. */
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
