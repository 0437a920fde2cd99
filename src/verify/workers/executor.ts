import type { LoadedPolicy } from '../../policy/policy.ts';
import type { PolicySource } from '../../policy/source.ts';
import type { Acceptance, AcceptRequest } from '../accept/accept.ts';

/** Runs the work that takes real CPU time: cryptography, large documents, patterns and CEL. */
export interface Executor {
  /** `lane` is the namespace of a namespace policy, and empty for any other. */
  acceptSignature(request: AcceptRequest, lane: string): Promise<Acceptance>;
  compilePolicy(source: PolicySource): Promise<LoadedPolicy>;
}

/** Does the work on the calling thread. Each half loads on first use, so that the other thread's callers need neither. */
export const inlineExecutor: Executor = {
  acceptSignature: async (request) => (await import('../accept/accept.ts')).acceptSignature(request),
  compilePolicy: async (source) => (await import('../../policy/compile.ts')).compilePolicy(source),
};
