import {
  type Denial,
  DENIAL_REMEDIES,
  type DenialCode,
  ERROR_REMEDIES,
  type ErrorCode,
  type Undecided,
} from '../image/verdict.ts';
import type { LoadedPolicy } from '../policy/policy.ts';
import { interner } from '../support/intern.ts';
import { listSome, printable, quote } from '../support/text.ts';
import type { Outcome } from './outcome.ts';

/** What one policy says of one image. */
export interface ImageVerdict {
  readonly verdict: 'allow' | 'deny' | 'error';
  readonly code: DenialCode | ErrorCode | undefined;
  /** What was found. */
  readonly reason: string;
  readonly remedy: string | undefined;
  readonly scope: string | undefined;
  /** Set when the verdict depended on the digest, and so holds for that digest alone. */
  readonly digest: string | undefined;
  /** For an error: whether `onError: allow` may waive it. */
  readonly outage: boolean;
  readonly validUntil: number;
  readonly steps: readonly string[] | undefined;
}

export function allowed(reason: string, scope?: string, digest?: string, validUntil = Infinity): ImageVerdict {
  return {
    verdict: 'allow',
    code: undefined,
    reason,
    remedy: undefined,
    scope,
    digest,
    outage: false,
    validUntil,
    steps: undefined,
  };
}

export function refused(failure: Denial | Undecided, scope?: string, digest?: string): ImageVerdict {
  const isError = failure.verdict === 'error';
  return {
    verdict: failure.verdict,
    code: failure.code,
    reason: printable(isError ? failure.message : failure.reason),
    remedy: isError ? ERROR_REMEDIES[failure.code] : (failure.remedy ?? DENIAL_REMEDIES[failure.code]),
    scope,
    digest,
    outage: isError && failure.outage,
    validUntil: Infinity,
    steps: undefined,
  };
}

const sharedText = interner<string>((text) => text);

export const ACCEPTED_UNSIGNED = 'the scope asks for no signature';

export function toImageVerdict(outcome: Outcome, scope: string, digest: string): ImageVerdict {
  if (outcome.verdict !== 'allow')
    return refused(outcome, (outcome.verdict === 'deny' ? outcome.scope : undefined) ?? scope, digest);
  const reason = outcome.signers.length > 0 ? `signed by ${listSome(outcome.signers)}` : ACCEPTED_UNSIGNED;
  return allowed(sharedText(reason), scope, digest, outcome.validUntil);
}

/** Names the policy and scope, what was found, and what to do about it. */
export function describeVerdict(
  { code, reason, remedy, scope }: ImageVerdict,
  policy: Pick<LoadedPolicy, 'name'>,
): string {
  const place = [policy.name && `policy ${quote(policy.name)}`, scope && `scope ${scope}`].filter(Boolean).join(', ');
  return `${code ?? 'allowed'}: ${reason}${place && ` (${place})`}.${remedy === undefined ? '' : ` ${remedy}.`}`;
}
