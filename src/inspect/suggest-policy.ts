import path from 'node:path';
import type { Reference } from '../image/reference.ts';
import type { JsonObject } from '../parse/values.ts';
import type { FoundSignature } from './inspect.ts';

/** Returns a policy that requires every signer that was found, with stand-ins for the keys' files, or else undefined. */
export function suggestPolicy(
  { name }: Reference,
  signatures: readonly FoundSignature[],
  rootFile: string | undefined,
): JsonObject | undefined {
  const requirements = signatures.flatMap(({ requirement, verified }) => {
    // Skip unverified keyless signatures: their certificates could claim any identity.
    if (!requirement || (requirement.keyless && !verified)) return [];
    return JSON.stringify(
      requirement.keyless && rootFile ? { ...requirement, trustedRootPath: path.basename(rootFile) } : requirement,
    );
  });
  if (requirements.length === 0) return undefined;
  return {
    default: [{ type: 'reject' }],
    transports: { docker: { [name]: [...new Set(requirements)].map((each): unknown => JSON.parse(each)) } },
  };
}
