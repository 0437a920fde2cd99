// Guards the Leases that hold break-glass entries. The chart's webhook for them fails closed, so that none is written
// unless a replica has checked it.
import { isDeepStrictEqual } from 'node:util';
import { formatDuration } from '../parse/duration.ts';
import { type BreakGlassTerms, isBreakGlassLease, readTerms } from '../policy/break-glass.ts';
import { InputError } from '../support/errors.ts';
import { quote } from '../support/text.ts';
import { type AdmissionRequest, type AdmissionResponse, allowResponse, denyResponse } from './wire.ts';

export interface BreakGlassGate {
  readonly maxMs: number;
  /**
   * Asks the API server whether the user may open a break-glass for this namespace. The right to write Leases is not
   * enough, because many controllers have it in every namespace, for their leader election.
   */
  readonly mayOpen: (userInfo: unknown, namespace: string) => Promise<boolean>;
}

/**
 * Admits a new break-glass Lease only if its terms are valid, it names the authenticated user, it is within the longest
 * duration, and that user may open one. An update may end a break-glass, and never change or start one. `gate` is unset
 * if break-glass is turned off. Rejects if the API server cannot be asked.
 */
export async function admitLease(
  gate: BreakGlassGate | undefined,
  request: AdmissionRequest,
): Promise<AdmissionResponse> {
  if (!isBreakGlassLease(request.object)) return allowResponse(request.uid);
  const problem = request.operation === 'CREATE' ? await whyNotOpen(gate, request) : whyNotUpdate(request);
  return problem === undefined
    ? allowResponse(request.uid)
    : denyResponse(request.uid, `this break-glass is refused: ${problem}`);
}

async function whyNotOpen(
  gate: BreakGlassGate | undefined,
  { object, user, userInfo }: AdmissionRequest,
): Promise<string | undefined> {
  if (!gate) return 'break-glass is turned off';
  const terms = termsOrProblem(object);
  if (typeof terms === 'string') return terms;
  if (terms.user !== user) return `it names ${quote(terms.user)}, and you are ${quote(user)}`;
  if (terms.durationMs > gate.maxMs)
    return `it would last ${formatDuration(terms.durationMs)}, and breakGlass.maxDuration is ${formatDuration(gate.maxMs)}`;
  if (await gate.mayOpen(userInfo, terms.namespace)) return undefined;
  return `${quote(user)} may not open one for the namespace ${terms.namespace}; that takes the chart's break-glass Role`;
}

/** Other metadata may change, so that a finalizer can be removed. */
function whyNotUpdate({ object, oldObject }: AdmissionRequest): string | undefined {
  const isSame = isBreakGlassLease(oldObject) && isDeepStrictEqual(termsOrProblem(object), termsOrProblem(oldObject));
  return isSame ? undefined : 'it cannot be changed; end it, and open another';
}

function termsOrProblem(lease: unknown): BreakGlassTerms | string {
  try {
    return readTerms(lease);
  } catch (error) {
    if (error instanceof InputError) return error.message;
    throw error;
  }
}
