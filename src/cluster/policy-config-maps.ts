import { Budget } from '../concurrency/budget.ts';
import { Job } from '../concurrency/job.ts';
import { objectKey } from '../parse/values.ts';
import type { ActivePolicies } from '../policy/in-force/active-policies.ts';
import type { LoadedPolicy } from '../policy/policy.ts';
import { configMapSource, isPolicyConfigMap, POLICY_LABEL, type PolicySource } from '../policy/read/source.ts';
import { messageOf } from '../support/errors.ts';
import { LIMITS } from '../support/limits.ts';
import type { Log } from '../support/log.ts';
import type { KubeApi } from './api.ts';
import { raiseWarning } from './events.ts';
import type { ConfigMap } from './objects.ts';
import { SupervisedWatch } from './supervised-watch.ts';

export interface PolicyWatchOptions {
  readonly api: KubeApi;
  readonly store: ActivePolicies;
  readonly ownNamespace: string;
  readonly log: Log;
  readonly signal: AbortSignal;
  readonly watchSeconds?: number | undefined;
  readonly onLoaded: (loaded: LoadedPolicy, inForce: LoadedPolicy) => void;
}

/** The list request for policy ConfigMaps. The page size is small because a ConfigMap can hold 1 MiB. */
export const POLICY_LIST = {
  resource: '/api/v1/configmaps',
  query: { labelSelector: `${POLICY_LABEL}=true`, limit: '20' },
};

/** Converts a ConfigMap to a policy source: a cluster policy in Countersign's namespace, else a namespace policy. */
export function policySourceOf(configMap: ConfigMap | undefined, ownNamespace: string): PolicySource {
  const { namespace = '', uid, resourceVersion } = configMap?.metadata ?? {};
  const scope = namespace === ownNamespace ? undefined : namespace;
  try {
    return { ...configMapSource(configMap, scope), origin: { uid, resourceVersion } };
  } catch {
    // Return an unreadable ConfigMap as one with no files, which compiles to an invalid policy. Throwing would let one
    // bad object stop the watch.
    return { name: objectKey(configMap), files: new Map(), namespace: scope };
  }
}

export function watchPolicyConfigMaps(options: PolicyWatchOptions): SupervisedWatch<ConfigMap> {
  const { api, store: activePolicies, ownNamespace, log, onLoaded } = options;
  // A namespace may hold thousands of invalid policies, whose Events must not flood the API server.
  const events = new Budget({ total: 16, share: 2, maxWaiting: 2 * LIMITS.policiesPerNamespace });
  const onRemove = (key: string): void => {
    const [namespace] = key.split('/');
    activePolicies.remove(key, namespace === ownNamespace ? undefined : namespace);
  };
  const onChange = (key: string, configMap: ConfigMap): void => {
    if (!isPolicyConfigMap(configMap)) {
      onRemove(key);
      return;
    }
    const { namespace = '', name = '', uid, resourceVersion } = configMap.metadata ?? {};
    activePolicies.update(key, {
      source: policySourceOf(configMap, ownNamespace),
      uid: uid ?? '',
      onLoaded: (loaded, inForce) => {
        onLoaded(loaded, inForce);
        if (loaded.valid) return;
        const retry = loaded.isUnfinished ? ' Countersign keeps trying to load it.' : '';
        const effect = inForce.valid ? 'The last good version stays in force.' : 'It denies wherever it applies.';
        const about = { apiVersion: 'v1', kind: 'ConfigMap', namespace, name, uid, resourceVersion };
        const message = `${effect}${retry} ${loaded.problem}`;
        const warning = { about, reason: 'InvalidPolicy', message, occasion: resourceVersion ?? '' };
        events
          .run(new Job(namespace), 1, () => raiseWarning(api, warning))
          .catch((error: unknown) => log.warn({ policy: key, problem: messageOf(error) }, 'cannot raise an Event'));
      },
    });
  };
  return new SupervisedWatch({ ...options, ...POLICY_LIST, onChange, onRemove });
}
