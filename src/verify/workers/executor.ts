import type { LoadedPolicy } from '../../policy/policy.ts';
import type { PolicySource } from '../../policy/source.ts';
import type { Acceptance, AcceptRequest } from '../accept/accept.ts';

export interface TaskOwner {
  /** The namespace of a namespace policy, and empty for any other. */
  readonly tenant: string;
  /** The namespace that asks. */
  readonly lane: string;
}

/** Runs the work that takes real CPU time: cryptography, large documents, patterns and CEL. */
export interface Executor {
  acceptSignature(request: AcceptRequest, owner: TaskOwner): Promise<Acceptance>;
  compilePolicy(source: PolicySource): Promise<LoadedPolicy>;
}

/** Does the work on the calling thread. Each half loads on first use, so that the other thread's callers need neither. */
export const inlineExecutor: Executor = {
  acceptSignature: async (request) => (await import('../accept/accept.ts')).acceptSignature(request),
  compilePolicy: async (source) => (await import('../../policy/compile.ts')).compilePolicy(source),
};
