// Spots the changes to a ConfigMap that open the cluster, so that whoever makes one is told. They are never refused: a
// policy must be removable, or a mistake in it would lock everyone out.
import { isDeepStrictEqual } from 'node:util';
import { digString } from '../parse/values.ts';
import type { Placement } from '../policy/policy.ts';
import { configMapSource, isPolicyConfigMap, POLICY_LABEL, SETTINGS_FILE } from '../policy/read/source.ts';
import { printable } from '../support/text.ts';
import type { PolicyGate } from './policy-gate.ts';
import type { AdmissionRequest } from './wire.ts';

export interface LostEnforcement {
  readonly policy: string;
  /** Such as `it is deleted`. */
  readonly cause: string;
}

export interface EnforcementChange {
  /** Set if the policy stops enforcing altogether. */
  readonly loss?: LostEnforcement;
  readonly warning: string;
}

/** Says how this request makes a cluster policy enforce less, if it does. */
export async function enforcementChangeOf(
  gate: PolicyGate,
  request: AdmissionRequest,
): Promise<EnforcementChange | undefined> {
  const { namespace, operation, object, oldObject } = request;
  if (namespace !== gate.ownNamespace || !isPolicyConfigMap(oldObject)) return undefined;
  const before = await placementOf(gate, oldObject);
  if (before.mode !== 'enforce') return undefined;
  const policy = printable(`${namespace}/${digString(oldObject, 'metadata', 'name') ?? ''}`);
  if (operation === 'DELETE') return lost(policy, 'it is deleted');
  if (!isPolicyConfigMap(object)) return lost(policy, `it has lost the label ${POLICY_LABEL}: "true"`);
  const after = await placementOf(gate, object);
  return after.mode === 'enforce' ? narrowingOf(before, after) : lost(policy, `its mode is now ${after.mode}`);
}

function lost(policy: string, cause: string): EnforcementChange {
  const warning = `the cluster policy ${policy} no longer enforces, since ${cause}; countersign status shows what still protects the cluster`;
  return { loss: { policy, cause }, warning };
}

function narrowingOf(before: Placement, after: Placement): EnforcementChange | undefined {
  const keepsNames = before.namespaces && [...before.namespaces].every((name) => after.namespaces?.has(name));
  const dropsNames = after.namespaces !== undefined && !keepsNames;
  const hasNewSelector = after.selector !== undefined && !isDeepStrictEqual(before.selector, after.selector);
  if (!dropsNames && !hasNewSelector) return undefined;
  return {
    warning: `this policy may stop enforcing in some namespaces, by its new ${dropsNames ? 'namespaces' : 'namespaceSelector'}`,
  };
}

/**
 * Reads a policy's mode and namespaces. The compiler does that, because it keeps a large file off the main thread. It is
 * given the settings alone, to spare it the keys: the result is then invalid, but an invalid policy keeps its placement.
 */
function placementOf({ compile }: PolicyGate, configMap: unknown): Promise<Placement> {
  const source = configMapSource(configMap, undefined);
  return compile({ ...source, files: new Map([...source.files].filter(([name]) => name === SETTINGS_FILE)) });
}
