import { dig, digStrings, isObject } from '../parse/values.ts';
import { isPolicyConfigMap, POLICY_FILES, POLICY_LABEL } from '../policy/read/source.ts';
import { didYouMean } from '../support/suggest.ts';
import { quote } from '../support/text.ts';
import type { AdmissionRequest } from './wire.ts';

/** Returns a warning if a ConfigMap is not a policy, but was most likely meant to be one. */
export function nearMissOf(
  { object: configMap, namespace }: AdmissionRequest,
  ownNamespace: string,
): string | undefined {
  if (!isObject(configMap) || isPolicyConfigMap(configMap)) return undefined;
  const found = whatIsAmiss(configMap, namespace === ownNamespace);
  return (
    found && `Countersign ignores this ConfigMap, since ${found}; a policy needs the label ${POLICY_LABEL}: "true"`
  );
}

function whatIsAmiss(configMap: unknown, isInOwnNamespace: boolean): string | undefined {
  const labels = digStrings(configMap, 'metadata', 'labels');
  const value = labels[POLICY_LABEL];
  if (value !== undefined) return value === 'false' ? undefined : `its label has the value ${quote(value)}`;
  const misspelt = Object.keys(labels).find((key) => didYouMean(key, [POLICY_LABEL]) !== '');
  if (misspelt !== undefined) return `its label is spelt ${quote(misspelt)}`;
  if (dig(configMap, 'metadata', 'annotations', POLICY_LABEL) !== undefined) return `${POLICY_LABEL} is an annotation`;
  // Elsewhere, a policy.json is likely to be for podman or another tool.
  if (!isInOwnNamespace) return undefined;
  const file = POLICY_FILES.find((name) =>
    ['data', 'binaryData'].some((key) => dig(configMap, key, name) !== undefined),
  );
  return file && `it has a ${file} but not the label`;
}
