import path from 'node:path';
import type { Reference } from '../image/reference.ts';
import type { JsonObject } from '../parse/values.ts';
import type { Sighting } from './inspect.ts';

/** A policy that requires what was found. */
export function suggestPolicy(
  { name }: Reference,
  signatures: readonly Sighting[],
  rootFile: string | undefined,
): JsonObject | undefined {
  const requirements = signatures.flatMap(({ requirement, verified }) => {
    // A certificate that does not verify could name anyone.
    if (!requirement || ('keyless' in requirement && !verified)) return [];
    return JSON.stringify(
      'keyless' in requirement && rootFile ? { ...requirement, trustedRootPath: path.basename(rootFile) } : requirement,
    );
  });
  if (requirements.length === 0) return undefined;
  return {
    default: [{ type: 'reject' }],
    transports: { docker: { [name]: [...new Set(requirements)].map((each): unknown => JSON.parse(each)) } },
  };
}
