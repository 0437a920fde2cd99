import { messageOf } from '../support/errors.ts';
import { type LimitName, PastLimitError } from '../support/limits.ts';

/** What to do about each kind of denial, where the denial has no better advice of its own. */
export const DENIAL_REMEDIES = {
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

export const ERROR_REMEDIES = {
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

/** How far a check got. Of several failures, the one that got furthest is reported. */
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

/** The policy was applied, and it says no. */
export interface Denial {
  readonly verdict: 'deny';
  readonly code: DenialCode;
  readonly stage: number;
  readonly reason: string;
  readonly remedy?: string | undefined;
}

export function deny(code: DenialCode, stage: keyof typeof STAGE, reason: string, remedy?: string): Denial {
  return { verdict: 'deny', code, stage: STAGE[stage], reason, remedy };
}

export function furthest(denials: readonly Denial[]): Denial | undefined {
  return denials.reduce<Denial | undefined>(
    (best, next) => (best && best.stage >= next.stage ? best : next),
    undefined,
  );
}

const OUTAGE_CODES: ReadonlySet<ErrorCode> = new Set(['unreachable', 'rate-limited', 'timeout']);

/** The policy could not be applied. This is never a denial, and never an admission by itself. */
export class Undecided extends Error {
  override name = 'Undecided';
  readonly verdict = 'error';
  readonly code: ErrorCode;
  /** Only an outage is waived by `onError: allow` or bridged by a stale verdict. */
  readonly outage: boolean;

  constructor(code: ErrorCode, message: string, options: ErrorOptions & { outage?: boolean } = {}) {
    super(message, options);
    this.code = code;
    this.outage = options.outage ?? OUTAGE_CODES.has(code);
  }
}

export function toUndecided(error: unknown): Undecided {
  if (error instanceof Undecided) return error;
  return new Undecided(error instanceof PastLimitError ? 'limit-exceeded' : 'internal', messageOf(error), {
    cause: error,
  });
}

export function isOutage(error: unknown): boolean {
  return error instanceof Undecided && error.outage;
}

/** The error to report of several. An outage comes last, so that it cannot get another error waived. */
export function gravest(errors: readonly Undecided[]): Undecided | undefined {
  return errors.find((error) => !error.outage) ?? errors[0];
}

export function pastLimit(name: LimitName, what: string): Undecided {
  return toUndecided(new PastLimitError(name, what));
}

/** A server answered, but with something wrong. That is no outage. */
export function badAnswer(message: string): Undecided {
  return new Undecided('unreachable', message, { outage: false });
}
