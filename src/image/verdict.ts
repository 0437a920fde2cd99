// "Denied" and "could not decide" are different types, and neither can be mistaken for an allow.
import { messageOf } from '../support/errors.ts';
import { type LimitName, PastLimitError } from '../support/limits.ts';
import type { Assurance, SignerRecord } from './assurance.ts';

/** The default remedy for each denial code, used when a denial brings no more specific advice. */
const DENIAL_REMEDIES = {
  rejected: 'Use an image from a scope that the policy trusts, or add a scope or an exception for this one',
  'invalid-reference': 'Write the image as registry/repository:tag or registry/repository@sha256:digest',
  unsigned: 'Sign the image, or check where the policy looks for signatures',
  'untrusted-signer': 'Sign the image as a trusted signer, or add this signer to the policy',
  'bad-signature': 'Sign the image again',
  'digest-mismatch': 'Sign this build: the signature belongs to another one',
  'identity-mismatch': 'Sign the image under this name, or set signedIdentity in the policy',
  expired: 'Sign the image again with a current key, or give the policy the renewed key',
  revoked: 'Sign the image with a key that is not revoked',
  'attestation-missing': 'Attach an attestation of that type to the image',
  'condition-failed': 'Change the image or its reference to meet the rule',
  'no-policy': 'Ask the platform team to install a valid policy',
} as const;

/** The default remedy for each error code. An error whose cause is known brings its own. */
export const ERROR_REMEDIES = {
  'image-not-found': 'Check the name and tag, and that the image was pushed',
  unauthorized: 'Supply credentials that can pull the image and its signatures',
  'rate-limited': 'Try again later, or pull with credentials or through a mirror',
  unreachable: 'Check the registry and the network path to it, then try again',
  timeout: 'Try again: the check goes on in the background',
  'limit-exceeded': 'Bring the input under the limit, or try again if the server was busy',
  internal: "Report this with Countersign's log",
} as const;

export const FRONT_END_REMEDY = 'Check that the registry is running behind its load balancer or proxy, then try again';

export type DenialCode = keyof typeof DENIAL_REMEDIES;
export type ErrorCode = keyof typeof ERROR_REMEDIES;
export const CODES: readonly string[] = Object.keys({ ...DENIAL_REMEDIES, ...ERROR_REMEDIES });

/**
 * The stages at which a signature can fail, in order. Of several denials, the one from the latest stage is reported,
 * since it came closest to passing.
 */
export const STAGE = {
  nothingFound: 0,
  format: 1,
  signer: 2,
  cryptography: 3,
  validity: 4,
  payload: 5,
  digest: 6,
  identity: 7,
  conditions: 8,
  rule: 9,
} as const;

/**
 * A reason why a failed check might not disprove an earlier allow, such as a mirror that was down. verify/old-allows.ts
 * uses these to decide whether to invalidate a receipt (a saved record that the image was allowed) or fall back on it.
 * A `source` names a registry or mirror, optionally with one of its signature stores, such as its referrers API.
 */
export type Doubt =
  /** The check failed because of the tag or digest that the image was named by, so it might pass under another. */
  | { readonly kind: 'name' }
  /**
   * The error is only a server's odd way to say "not found", such as a 500 from a registry that has no referrers API.
   * With a plain 404, the verdict would be a denial.
   */
  | { readonly kind: 'quirk' }
  /**
   * The registry, mirror or signature store named by `source` could not be checked, because of an outage, a limit or a
   * bug.
   */
  | { readonly kind: 'down'; readonly source: string }
  /** The registry or mirror `source` returned no signature or image. It might return one to other credentials. */
  | { readonly kind: 'nothing-found'; readonly source: string }
  /** The registry or mirror `source` reported that the image itself does not exist, and no other one served it. */
  | { readonly kind: 'no-image'; readonly source: string };

/** Optional details that any verdict can carry. */
interface Details {
  /** The policy scope that decided, as it is written in the policy. */
  readonly scope?: string | undefined;
  /** Set when the verdict depended on the digest, and so holds for that digest alone. */
  readonly digest?: string | undefined;
  /**
   * The image's digest, if it was looked up although the verdict does not depend on it, as for a waived image. It is
   * reported, and never used as a pin.
   */
  readonly seenDigest?: string | undefined;
  /** Something that the user must be told although it does not refuse the image: that bans could not be checked. */
  readonly warning?: string | undefined;
  /** Set on an allow that came from a receipt: when the image was last verified against the registry. */
  readonly staleSince?: number | undefined;
  /**
   * Set if a trusted signer attested this digest, with the attestation's verified time if there is one. The policy's
   * `select: newest` and `select: all` use it to pick the attestations that must pass.
   */
  readonly attestation?: { readonly witnessedAt: number | undefined } | undefined;
  /** The registry or mirror that served the image, followed by the places that served its accepted signatures. */
  readonly sources?: readonly string[] | undefined;
  /** On a denial or an error: the reasons why another check of the same image might still pass. */
  readonly doubts?: readonly Doubt[] | undefined;
  /** The lines that `--explain` prints. */
  readonly steps?: readonly string[] | undefined;
}

export interface Allow extends Details {
  readonly verdict: 'allow';
  readonly code?: undefined;
  readonly reason: string;
  readonly remedy?: undefined;
  /**
   * The time at which this verdict expires: the earliest expiry of a key, `maxAge` or policy exception that it depends
   * on.
   */
  readonly validUntil: number;
  /**
   * True if a CEL condition read `now`, so that this verdict's expiry is unknown. Such a verdict is never stored as a
   * receipt.
   */
  readonly readsClock?: boolean | undefined;
  readonly assurance: Assurance;
  /** Set if the image is waived: the exception or break-glass that admitted it. */
  readonly waiver?: Waiver | undefined;
  /** The signers of the accepted signatures. Empty if a receipt stood in, since a receipt does not record them. */
  readonly signedBy: readonly SignerRecord[];
  /** The signers' names, for messages. */
  readonly signers: readonly string[];
  /** For `atLeast`: each set of signer IDs that satisfies the requirement by itself. */
  readonly signerSets: readonly (readonly string[])[];
  /** Set if some signature could not be fetched or checked, in which case `signers` may be incomplete. */
  readonly incomplete?: Undecided | undefined;
}

/** A policy exception, by its position in the policy's `exceptions`, or a break-glass, by the name of its Lease. */
export type Waiver =
  { readonly kind: 'exception'; readonly index: number } | { readonly kind: 'break-glass'; readonly name: string };

/** The policy was applied, and it says no. */
export interface Denial extends Details {
  readonly verdict: 'deny';
  readonly code: DenialCode;
  readonly reason: string;
  readonly remedy: string;
  readonly stage: number;
  /** True if the image is denied by its digest, through `bans` or a `reject` scope. Signing it would not help. */
  readonly isBan?: boolean | undefined;
  /** On the denial of one signature whose cryptography verified: who made it. */
  readonly refusedSigner?: SignerRecord | undefined;
}

/**
 * The three kinds of error differ in what may still admit the image: a receipt (a saved record that the image was
 * allowed), or the policy's `onError: allow`.
 *
 *   kind          examples                                                  a receipt    `onError: allow`
 *   outage        the registry is down, rate-limiting or timing out         may admit    may admit
 *   inconclusive  an untrusted CA, a limit, our own timeout or our own bug  may admit    no
 *   definitive    a refused login, a missing image, a malformed response    no           no
 *
 * A receipt may also admit after a definitive error if the server that it came from is down, or a pull Secret could not
 * be read. See verify/old-allows.ts.
 */
export type ErrorKind = keyof typeof FLAGS_BY_KIND;

/**
 * An error holds its kind as two flags, because programs written against release 0.2.0 read and set them. Only this
 * file touches the flags. All other code uses `kindOf` and `withKind`.
 */
const FLAGS_BY_KIND = {
  outage: { outage: true, keepsStale: true },
  inconclusive: { outage: false, keepsStale: true },
  definitive: { outage: false, keepsStale: false },
} as const;

interface KindFlags {
  readonly outage: boolean;
  readonly keepsStale: boolean;
}

export function kindOf({ outage, keepsStale }: KindFlags): ErrorKind {
  if (outage) return 'outage';
  return keepsStale ? 'inconclusive' : 'definitive';
}

export function withKind(error: Undecided, kind: ErrorKind): Undecided {
  return { ...error, ...FLAGS_BY_KIND[kind] };
}

/** Makes an outage `inconclusive`, so that `onError: allow` cannot admit the image. Other kinds are unchanged. */
export function withoutOutage(error: Undecided): Undecided {
  return kindOf(error) === 'outage' ? withKind(error, 'inconclusive') : error;
}

/**
 * True if the error says nothing about the image, as with an outage, a limit or our own bug. A receipt may then be used
 * as the fallback.
 */
export function allowsFallback(error: KindFlags): boolean {
  return error.keepsStale;
}

/** The policy could not be applied, which users see as `error`. This is never a denial, nor an admission by itself. */
export interface Undecided extends Details, KindFlags {
  readonly verdict: 'error';
  readonly code: ErrorCode;
  readonly reason: string;
  readonly remedy: string;
}

/** The result of every check: of one signature, one requirement, one digest or one image. It is plain data. */
export type Verdict = Allow | Denial | Undecided;

const NOBODY = { assurance: 'unchecked', signedBy: [], signers: [], signerSets: [[]] } as const;

export function allow(reason = 'the scope asks for no signature', validUntil = Infinity): Allow {
  return { verdict: 'allow', reason, validUntil, ...NOBODY };
}

export function deny(code: DenialCode, stage: keyof typeof STAGE, reason: string, remedy?: string): Denial {
  return { verdict: 'deny', code, reason, remedy: remedy ?? DENIAL_REMEDIES[code], stage: STAGE[stage] };
}

/**
 * Marks a denial as caused by the tag or digest in the image's name, and not by its content. Such a denial does not
 * invalidate the receipts for the same image under another tag, or by digest.
 */
export function aboutName(denial: Denial): Denial {
  return { ...denial, doubts: [{ kind: 'name' }] };
}

/**
 * Attaches `Doubt`s (reasons why another check might pass) to a denial or an error. Duplicates are dropped, since an
 * index repeats them for every platform.
 */
export function withDoubts<T extends Verdict>(verdict: T, more: readonly Doubt[]): T {
  if (verdict.verdict === 'allow' || more.length === 0) return verdict;
  const doubts = new Map([...(verdict.doubts ?? []), ...more].map((doubt) => [JSON.stringify(doubt), doubt]));
  return { ...verdict, doubts: [...doubts.values()] };
}

/** Collects the `Doubt`s (reasons why another check might pass) of alternatives that all failed. */
export function doubtsOf(alternatives: readonly Verdict[]): Doubt[] {
  return alternatives.flatMap(({ doubts }) => doubts ?? []);
}

export function furthest(denials: readonly Denial[]): Denial | undefined {
  return denials.toSorted((a, b) => b.stage - a.stage)[0];
}

const OUTAGE_CODES: ReadonlySet<ErrorCode> = new Set(['unreachable', 'rate-limited', 'timeout']);
/**
 * The error codes that by default allow falling back on a receipt: a timeout, a limit or our own bug says nothing about
 * the image.
 */
const INCONCLUSIVE_CODES: ReadonlySet<ErrorCode> = new Set(['rate-limited', 'timeout', 'limit-exceeded', 'internal']);

/** Thrown where work cannot go on. Whoever catches it turns it into a verdict with `toUndecided`. */
export class UndecidedError extends Error {
  override name = 'UndecidedError';
  readonly code: ErrorCode;
  readonly outage: boolean;
  readonly keepsStale: boolean;
  readonly remedy: string;

  /** Without `options.kind`, the error code decides which fallbacks the error allows (see `ErrorKind`). */
  constructor(
    code: ErrorCode,
    message: string,
    options: ErrorOptions & Partial<KindFlags> & { kind?: ErrorKind; remedy?: string | undefined } = {},
  ) {
    super(message, options);
    this.code = code;
    this.remedy = options.remedy ?? ERROR_REMEDIES[code];
    const flags = options.kind ? FLAGS_BY_KIND[options.kind] : options;
    this.outage = flags.outage ?? OUTAGE_CODES.has(code);
    this.keepsStale = flags.keepsStale ?? (this.outage || INCONCLUSIVE_CODES.has(code));
  }
}

/** Wraps a verdict in an exception, for code that can pass on a failure only by throwing, such as a cache's loader. */
class ThrownVerdict extends UndecidedError {
  readonly undecided: Undecided;

  constructor(undecided: Undecided) {
    super(undecided.code, undecided.reason, undecided);
    this.undecided = undecided;
  }
}

/**
 * Converts anything thrown into an error verdict. An unexpected error becomes `internal`, which `onError: allow` never
 * admits.
 */
export function toUndecided(error: unknown): Undecided {
  if (error instanceof ThrownVerdict) return error.undecided;
  if (error instanceof PastLimitError) return { ...toUndecided(pastLimit(error.limit, '')), reason: error.message };
  const { code, remedy, outage, keepsStale } =
    error instanceof UndecidedError ? error : new UndecidedError('internal', '');
  return { verdict: 'error', code, reason: messageOf(error), remedy, outage, keepsStale };
}

/** Wraps an error verdict for throwing. `toUndecided` unwraps it with its remedy and details intact. */
export function toError(undecided: Undecided): UndecidedError {
  return new ThrownVerdict(undecided);
}

export function isOutage(error: unknown): boolean {
  return error instanceof UndecidedError && error.outage;
}

/**
 * Picks the error to report, which is the one that allows the fewest fallbacks (see `ErrorKind`). So neither a receipt
 * nor `onError: allow` can admit an image by way of the mildest of its errors.
 */
export function gravest(errors: readonly Undecided[]): Undecided | undefined {
  const others = errors.filter((error) => !error.outage);
  return others.find((error) => !error.keepsStale) ?? others[0] ?? errors[0];
}

export function pastLimit(name: LimitName, what: string): UndecidedError {
  return new UndecidedError('limit-exceeded', new PastLimitError(name, what).message, { remedy: remedyForLimit(name) });
}

function remedyForLimit(name: LimitName): string {
  if (/^(?:working|waiting).*PerNamespace/.test(name)) return 'Try again once less of this namespace is being checked';
  if (/^(?:queued|buffered|working|abandoned)/.test(name))
    return 'Try again, since this replica is busy. If it stays so, add replicas';
  if (/^(?:signaturesPer|referrer|listedReferrers|lookaside)/.test(name))
    return "Delete the image's old signatures and attestations";
  return name === 'redirects'
    ? 'Correct the redirects of that server, which may form a loop'
    : 'Bring the input under the limit';
}

/**
 * The error for a response that a load balancer or an ingress sent in the registry's place. A receipt (a saved record
 * that the image was allowed) may still admit the image, but `onError: allow` may not.
 */
export function frontEndResponse(message: string): UndecidedError {
  return new UndecidedError('unreachable', message, { kind: 'inconclusive', remedy: FRONT_END_REMEDY });
}

/**
 * The error for a malformed or unexpected response. The server is up, so this is neither an outage nor inconclusive.
 */
export function badResponse(
  message: string,
  remedy = "Push the image or its signatures again, or show this to the registry's operator",
): UndecidedError {
  return new UndecidedError('unreachable', message, { kind: 'definitive', remedy });
}
