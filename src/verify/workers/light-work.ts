// The one rule for where work runs, whatever the kind of signature: small work for a cluster policy is light, and runs
// on the main thread. A worker thread costs more memory and start-up time than all such work together. A namespace
// policy is untrusted, so its work always goes to a worker.
import type { StoredSignature } from '../../image/stored-signature.ts';
import type { PolicySource } from '../../policy/read/source.ts';
import type { AcceptRequest } from '../accept/request.ts';

const LIGHT_BYTES = 65_536;

export function isLightPolicy(source: PolicySource): boolean {
  return source.namespace === undefined && lengthOfAll(source.files.values()) <= LIGHT_BYTES;
}

export function isLightSignature({ stored, answers }: AcceptRequest): boolean {
  return bytesOfSignature(stored) + lengthOfAll(answers?.values() ?? []) <= LIGHT_BYTES;
}

function bytesOfSignature({ bytes, annotations, manifest }: StoredSignature): number {
  return (
    lengthOfAll([bytes, ...Object.entries(annotations).flat()]) + (manifest ? bytesOfSignature(manifest.signature) : 0)
  );
}

function lengthOfAll(parts: Iterable<Uint8Array | string>): number {
  return [...parts].reduce((sum, { length }) => sum + length, 0);
}
