// The limits on the size of a namespace policy. Its ConfigMap holds at most 1 MiB, but reading that as YAML can take
// hundreds of times as much, and aliases and shared files can make the compiled policy far larger than its text.
import { yamlTokens } from '../../parse/yaml-tokens.ts';
import { LIMITS, PastLimitError } from '../../support/limits.ts';
import { decodeText } from '../../support/text.ts';
import { type PolicySource, yamlBytesOf, yamlFilesOf } from '../read/source.ts';

/** About what V8 takes for each. */
const BYTES = { field: 16, object: 32, collection: 160, string: 24 };

export function refuseLongYaml(source: PolicySource): void {
  // A token is at least one byte long.
  if (yamlBytesOf(source) <= LIMITS.namespacePolicyTokens) return;
  const tokens = yamlFilesOf(source)
    .values()
    .flatMap((bytes) => yamlTokens(decodeText(bytes, { lossy: true })));
  if (!tokens.drop(LIMITS.namespacePolicyTokens).next().done)
    throw new PastLimitError('namespacePolicyTokens', 'the YAML of this policy');
}

/**
 * Estimates the memory of a compiled policy once it has been copied to the main thread. That copy shares objects as the
 * original does, but not strings. Throws if the policy alone is past its namespace's limit.
 */
export function memoryOf(policy: object): number {
  const seen = new Set<object>();
  let total = 0;
  const add = (value: unknown): void => {
    if (total > LIMITS.policyBytesPerNamespace)
      throw new PastLimitError('policyBytesPerNamespace', 'the memory of this policy');
    total += BYTES.field + (typeof value === 'string' ? BYTES.string + value.length : 0);
    if (typeof value !== 'object' || value === null || seen.has(value)) return;
    seen.add(value);
    if (value instanceof ArrayBuffer) total += value.byteLength;
    const isCollection = value instanceof Map || value instanceof Set;
    total += isCollection || ArrayBuffer.isView(value) ? BYTES.collection : BYTES.object;
    if (value instanceof Map) for (const key of value.keys()) add(key);
    const parts = ArrayBuffer.isView(value) ? [value.buffer] : isCollection ? value.values() : Object.values(value);
    for (const part of parts) add(part);
  };
  add(policy);
  return total;
}
