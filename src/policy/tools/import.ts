import { isUtf8 } from 'node:buffer';
import { isLoopback } from '../../image/reference.ts';
import type { JsonObject } from '../../parse/values.ts';
import { asBuffer } from '../../support/bytes.ts';
import { InputError } from '../../support/errors.ts';
import { compilePolicy } from '../compile/policy.ts';
import type { Mode, Policy } from '../policy.ts';
import { configMapSource, NAMESPACE_POLICY_ANNOTATION, POLICY_LABEL, type PolicySource } from '../read/source.ts';
import { lintPolicy } from './lint.ts';
import { packPolicy } from './pack.ts';

export interface ImportTarget {
  readonly name: string;
  readonly namespace: string;
  readonly mode?: Mode | undefined;
  /** True for a team's policy, which governs `namespace` alone. */
  readonly namespacePolicy?: boolean | undefined;
}

const CONFIG_MAP_BYTES = 2 ** 20;

/** Packs a policy on disk into a ConfigMap. Throws unless both the policy and the resulting ConfigMap compile. */
export async function importPolicy(
  source: PolicySource,
  target: ImportTarget,
): Promise<{ configMap: JsonObject; warnings: string[] }> {
  const policy = await load(source);
  const { files, warnings: packing } = packPolicy(source, policy, { isForCluster: true, mode: target.mode });
  const configMap = toConfigMap(files, target);
  const onlyNamespace = target.namespacePolicy ? target.namespace : undefined;
  const packed = await load({ ...configMapSource(configMap, undefined), onlyNamespace });
  const local = packed.namedHosts.filter(isLoopback);
  const warnings = [
    ...packing,
    ...policy.warnings,
    ...lintPolicy({ ...packed, warnings: [] }),
    ...local.map((host) => `in a cluster, ${host} means Countersign's own pod`),
  ];
  return { configMap, warnings };
}

async function load(source: PolicySource): Promise<Policy> {
  const policy = await compilePolicy(source);
  if (!policy.valid) throw new InputError(`${policy.name}: ${policy.problem}`);
  return policy;
}

function toConfigMap(
  files: ReadonlyMap<string, Uint8Array>,
  { name, namespace, namespacePolicy }: ImportTarget,
): JsonObject {
  const size = [...files.values()].reduce((sum, { length }) => sum + length, 0);
  if (size > CONFIG_MAP_BYTES)
    throw new InputError(
      `the policy takes ${size} bytes, and a ConfigMap holds 1 MiB; export only the keys that it needs`,
    );
  const data: Record<string, string> = {};
  const binaryData: Record<string, string> = {};
  for (const [file, bytes] of files) {
    const text = asBuffer(bytes).toString();
    if (isUtf8(bytes) && !/[^\P{C}\t\n]/u.test(text)) data[file] = text;
    else binaryData[file] = asBuffer(bytes).toString('base64');
  }
  const metadata = {
    name,
    namespace,
    labels: { [POLICY_LABEL]: 'true' },
    ...(namespacePolicy && { annotations: { [NAMESPACE_POLICY_ANNOTATION]: 'true' } }),
  };
  return {
    apiVersion: 'v1',
    kind: 'ConfigMap',
    metadata,
    data,
    ...(Object.keys(binaryData).length > 0 && { binaryData }),
  };
}
