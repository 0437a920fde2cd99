import type { Job } from '../../concurrency/job.ts';
import type { Verdict } from '../../image/verdict.ts';
import type { LoadedPolicy } from '../../policy/policy.ts';
import type { PolicySource } from '../../policy/read/source.ts';
import type { Unanswered } from '../accept/revocation-questions.ts';
import type { AcceptRequest, Unrelated } from '../accept/request.ts';

export interface TaskOwner {
  /** The namespace that owns the policy. Empty for a cluster policy. */
  readonly tenant: string;
  /** The namespace of the pod under review. */
  readonly namespace: string;
  readonly job?: Job;
  /** True if the caller will not read the signature's bytes again, so that they may be moved to another thread. */
  readonly givesUpBytes?: boolean;
}

/** Runs the work that takes real CPU time: cryptography, large documents, patterns and CEL. */
export interface Executor {
  acceptSignature(request: AcceptRequest, owner: TaskOwner): Promise<Verdict | Unrelated | Unanswered>;
  compilePolicy(source: PolicySource): Promise<LoadedPolicy>;
}

/**
 * Does the work on the calling thread. Both modules are imported lazily, so that a process which uses workers need not
 * load them.
 */
export const inlineExecutor: Executor = {
  acceptSignature: async (request) => (await import('../accept/accept.ts')).acceptSignature(request),
  compilePolicy: async (source) => (await import('../../policy/compile/policy.ts')).compilePolicy(source),
};
