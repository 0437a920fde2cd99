import type { Verdict } from '../../image/verdict.ts';
import type { LoadedPolicy } from '../../policy/policy.ts';
import type { PolicySource } from '../../policy/read/source.ts';
import type { Unanswered } from '../accept/revocation-questions.ts';
import type { AcceptRequest, Unrelated } from '../accept/request.ts';

export interface TaskOwner {
  /** The namespace of a namespace policy, and empty for any other. */
  readonly tenant: string;
  /** The namespace that asks. */
  readonly namespace: string;
}

/** Runs the work that takes real CPU time: cryptography, large documents, patterns and CEL. */
export interface Executor {
  acceptSignature(request: AcceptRequest, owner: TaskOwner): Promise<Verdict | Unrelated | Unanswered>;
  compilePolicy(source: PolicySource): Promise<LoadedPolicy>;
}

/** Does the work on the calling thread. Each half loads on first use, so that the other thread's callers need neither. */
export const inlineExecutor: Executor = {
  acceptSignature: async (request) => (await import('../accept/accept.ts')).acceptSignature(request),
  compilePolicy: async (source) => (await import('../../policy/compile/policy.ts')).compilePolicy(source),
};
