// "Denied" and "could not decide" are different types, and neither can be mistaken for an allow.
import { messageOf } from '../support/errors.ts';
import { type LimitName, PastLimitError } from '../support/limits.ts';

/** What to do about each kind of denial, where the denial has no better advice of its own. */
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

const ERROR_REMEDIES = {
  'image-not-found': 'Check the name and tag, and that the image was pushed',
  unauthorized: 'Supply credentials that can pull the image and its signatures',
  'rate-limited': 'Try again later, or pull with credentials or through a mirror',
  unreachable: 'Check the registry and the network path to it, then try again',
  timeout: 'Try again: the check goes on in the background',
  'limit-exceeded': 'Bring the input under the limit, or try again if the server was busy',
  internal: "Report this with Countersign's log",
} as const;

export type DenialCode = keyof typeof DENIAL_REMEDIES;
export type ErrorCode = keyof typeof ERROR_REMEDIES;

/** How far a check got. Of several denials, the one that got furthest is reported. */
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
 * One fact that bears on whether a failed check counts against an earlier allow. verify/old-allows.ts weighs them. A *source* is
 * an endpoint's name, or that name and one of its signature stores.
 */
export type Doubt =
  /** The check failed for how the image is written, so another tag or the digest might pass. */
  | { readonly kind: 'name' }
  /** The error comes from how some servers always say that they have nothing. Without that quirk, it would be a denial. */
  | { readonly kind: 'quirk' }
  /** This source could not be asked. */
  | { readonly kind: 'down'; readonly source: string }
  /** This source showed nothing. It might show more to another login. */
  | { readonly kind: 'nothing-found'; readonly source: string }
  /** The same, where it was asked for the image itself, and no other endpoint has confirmed the image. */
  | { readonly kind: 'no-image'; readonly source: string };

/** What any verdict may say beside itself, once it is known. */
interface Details {
  /** The scope that decided, as the policy wrote it. */
  readonly scope?: string | undefined;
  /** Set when the verdict depended on the digest, and so holds for that digest alone. */
  readonly digest?: string | undefined;
  /** Set on an allow that the registry could not confirm: when it last did. */
  readonly staleSince?: number | undefined;
  /** For `select`: set if a trusted signer attested this digest, with the verified time if there is one. */
  readonly attestation?: { readonly witnessedAt: number | undefined } | undefined;
  /** The sources that served the image, which comes first, and the signatures that were accepted. */
  readonly sources?: readonly string[] | undefined;
  /** On a denial or an error: what bears on whether another check of the same image might pass. */
  readonly doubts?: readonly Doubt[] | undefined;
  /** For `--explain`. */
  readonly steps?: readonly string[] | undefined;
}

export interface Allow extends Details {
  readonly verdict: 'allow';
  readonly code?: undefined;
  readonly reason: string;
  readonly remedy?: undefined;
  /** When a key, a `maxAge` or an exception runs out. */
  readonly validUntil: number;
  /** Set if a condition read `now`, so that nobody can tell how long it holds. */
  readonly readsClock?: boolean | undefined;
  /** For people. */
  readonly signers: readonly string[];
  /** For `atLeast`: each set of signers that is enough by itself, as their IDs. */
  readonly signerSets: readonly (readonly string[])[];
  /** A fetch that failed, and may have hidden more signers. */
  readonly incomplete?: Undecided | undefined;
}

/** The policy was applied, and it says no. */
export interface Denial extends Details {
  readonly verdict: 'deny';
  readonly code: DenialCode;
  readonly reason: string;
  readonly remedy: string;
  readonly stage: number;
}

/**
 * The three kinds of error differ in what may still admit the image.
 *
 *   kind          examples                                                  a receipt    `onError: allow`
 *   outage        the registry is down, rate-limiting or timing out         may admit    may admit
 *   inconclusive  a TLS failure, a limit, our own timeout or our own bug    may admit    no
 *   definitive    a refused login, a missing image, a malformed response    no           no
 */
export type ErrorKind = keyof typeof FLAGS_BY_KIND;

/**
 * An error holds its kind as two flags, because programs written against release 0.2.0 read and set them. Only this file
 * touches the flags. All other code uses `kindOf` and `withKind`.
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

/** Downgrades an outage to `inconclusive`, so that `onError: allow` cannot admit the image. Other kinds are unchanged. */
export function withoutOutage(error: Undecided): Undecided {
  return kindOf(error) === 'outage' ? withKind(error, 'inconclusive') : error;
}

/** True for outages and inconclusive errors: they say nothing about the image, so a receipt may be used as the fallback. */
export function allowsFallback(error: KindFlags): boolean {
  return kindOf(error) !== 'definitive';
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

const NOBODY = { signers: [], signerSets: [[]] } as const;

export function allow(reason = 'the scope asks for no signature', validUntil = Infinity): Allow {
  return { verdict: 'allow', reason, validUntil, ...NOBODY };
}

export function deny(code: DenialCode, stage: keyof typeof STAGE, reason: string, remedy?: string): Denial {
  return { verdict: 'deny', code, reason, remedy: remedy ?? DENIAL_REMEDIES[code], stage: STAGE[stage] };
}

/** For a denial that is about how the image is written, and not about the build. */
export function aboutName(denial: Denial): Denial {
  return { ...denial, doubts: [{ kind: 'name' }] };
}

/** Adds doubts to a verdict that is no allow. Each is kept once, since a wide index repeats them for every platform. */
export function withDoubts<T extends Verdict>(verdict: T, more: readonly Doubt[]): T {
  if (verdict.verdict === 'allow' || more.length === 0) return verdict;
  const doubts = new Map([...(verdict.doubts ?? []), ...more].map((doubt) => [JSON.stringify(doubt), doubt]));
  return { ...verdict, doubts: [...doubts.values()] };
}

/** Of alternatives that all failed: if any of them might pass, so might the whole. */
export function doubtsOf(alternatives: readonly Verdict[]): Doubt[] {
  return alternatives.flatMap(({ doubts }) => doubts ?? []);
}

export function furthest(denials: readonly Denial[]): Denial | undefined {
  return denials.toSorted((a, b) => b.stage - a.stage)[0];
}

const OUTAGE_CODES: ReadonlySet<ErrorCode> = new Set(['unreachable', 'rate-limited', 'timeout']);
/** Time that we did not get, or a fault of our own, says nothing of an image. */
const INCONCLUSIVE_CODES: ReadonlySet<ErrorCode> = new Set(['rate-limited', 'timeout', 'limit-exceeded', 'internal']);

/** Thrown where work cannot go on. Whoever catches it turns it into a verdict with `toUndecided`. */
export class UndecidedError extends Error {
  override name = 'UndecidedError';
  readonly code: ErrorCode;
  readonly outage: boolean;
  readonly keepsStale: boolean;

  /** Without a `kind`, the code decides the kind. */
  constructor(
    code: ErrorCode,
    message: string,
    options: ErrorOptions & Partial<KindFlags> & { kind?: ErrorKind } = {},
  ) {
    super(message, options);
    this.code = code;
    const flags = options.kind ? FLAGS_BY_KIND[options.kind] : options;
    this.outage = flags.outage ?? OUTAGE_CODES.has(code);
    this.keepsStale = flags.keepsStale ?? (this.outage || INCONCLUSIVE_CODES.has(code));
  }
}

/** Carries a whole verdict through code that only passes errors on, such as a cache. */
class ThrownVerdict extends UndecidedError {
  readonly undecided: Undecided;

  constructor(undecided: Undecided) {
    super(undecided.code, undecided.reason, undecided);
    this.undecided = undecided;
  }
}

/** Anything unexpected becomes `internal`, which is no outage. So a thrown error never admits by itself. */
export function toUndecided(error: unknown): Undecided {
  if (error instanceof ThrownVerdict) return error.undecided;
  const fallback = error instanceof PastLimitError ? 'limit-exceeded' : 'internal';
  const { code, outage, keepsStale } = error instanceof UndecidedError ? error : new UndecidedError(fallback, '');
  return { verdict: 'error', code, reason: messageOf(error), remedy: ERROR_REMEDIES[code], outage, keepsStale };
}

/** `toUndecided` gives the same verdict back, with its remedy and its details. */
export function toError(undecided: Undecided): UndecidedError {
  return new ThrownVerdict(undecided);
}

export function isOutage(error: unknown): boolean {
  return error instanceof UndecidedError && error.outage;
}

/**
 * The one to report of several. An outage comes last, so that `onError: allow` cannot admit another error with it. For the
 * same reason, an error that no receipt may stand in for comes first.
 */
export function gravest(errors: readonly Undecided[]): Undecided | undefined {
  const others = errors.filter((error) => !error.outage);
  return others.find((error) => !error.keepsStale) ?? others[0] ?? errors[0];
}

export function pastLimit(name: LimitName, what: string): UndecidedError {
  return new UndecidedError('limit-exceeded', new PastLimitError(name, what).message);
}

/** A load balancer or an ingress answered in the registry's place. A receipt may stand in, but `onError: allow` may not. */
export function frontEndResponse(message: string): UndecidedError {
  return new UndecidedError('unreachable', message, { kind: 'inconclusive' });
}

/** A server answered, but with something wrong. That is no outage. */
export function badResponse(message: string): UndecidedError {
  return new UndecidedError('unreachable', message, { kind: 'definitive' });
}
