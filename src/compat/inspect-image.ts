import { type Reference, referencesOf } from '../image/reference.ts';
import { describeSignature } from '../inspect/describe.ts';
import { type Inspection, listSignatures } from '../inspect/inspect.ts';
import type { Caller } from '../registry/caller.ts';
import type { RegistryClient } from '../registry/client.ts';
import type { TrustedRoot } from '../signature/sigstore/trusted-root.ts';

export async function inspectImage(
  registry: RegistryClient,
  caller: Caller,
  image: Reference,
  root: TrustedRoot,
): Promise<Inspection> {
  const [reference] = referencesOf(image);
  const { digest, endpoint } = await registry.locate(caller, reference);
  const repository = registry.open(caller, endpoint);
  return listSignatures({ repository, reference, digest }, [], (stored, signed) =>
    describeSignature(stored, reference, signed, root),
  );
}
