import { compilePolicy } from '../../policy/compile/policy.ts';
import type { PolicyCheck } from '../../policy/policy.ts';
import type { PolicySource } from '../../policy/read/source.ts';

export { acceptSignature } from '../accept/accept.ts';
export { compilePolicy };

/** Like `compilePolicy`, but spares the main thread a copy of a policy that it has no use for. */
export async function checkPolicy(source: PolicySource): Promise<PolicyCheck> {
  const policy = await compilePolicy(source);
  return policy.valid ? { valid: true, warnings: policy.warnings } : policy;
}
