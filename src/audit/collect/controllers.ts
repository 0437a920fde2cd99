// The kinds that make pods from a template, and how to list one that the cluster may not serve.
import { ApiError, type KubeApi } from '../../cluster/api.ts';
import type { CustomWorkload } from '../../image/custom-workloads.ts';
import { podSpecPath } from '../../image/workload.ts';
import { digList, digString } from '../../parse/values.ts';

export interface Controller {
  readonly apiVersion: string;
  readonly kind: string;
  readonly plural: string;
  /** The name for messages, such as `deployments` or `rollouts.argoproj.io`. */
  readonly resource: string;
  readonly specPath: readonly string[];
  readonly isCustom: boolean;
}

const BUILT_IN = [
  ['apps', 'Deployment'],
  ['apps', 'ReplicaSet'],
  ['apps', 'StatefulSet'],
  ['apps', 'DaemonSet'],
  ['batch', 'CronJob'],
  ['batch', 'Job'],
  ['', 'ReplicationController'],
] as const;

export function controllersWith(custom: readonly CustomWorkload[]): Controller[] {
  const builtIn = BUILT_IN.map(([group, kind]): Controller => {
    const plural = `${kind.toLowerCase()}s`;
    const specPath = podSpecPath(group, kind) ?? [];
    return { apiVersion: group ? `${group}/v1` : 'v1', kind, plural, resource: plural, specPath, isCustom: false };
  });
  const others = custom.map(({ group, version, kind, plural, templatePath }): Controller => ({
    apiVersion: `${group}/${version}`,
    kind,
    plural,
    resource: `${plural}.${group}`,
    specPath: [...templatePath, 'spec'],
    isCustom: true,
  }));
  return [...builtIn, ...others];
}

/**
 * Calls `list` with the base path of the kind's API. Returns false if objects may have been missed: the user may not
 * list them, or the server behind a custom kind fails. A custom kind that the cluster does not serve has no objects.
 */
export async function listController(
  api: KubeApi,
  { apiVersion, plural, isCustom }: Controller,
  list: (base: string) => Promise<unknown>,
): Promise<boolean> {
  const base = apiVersion === 'v1' ? '/api/v1' : `/apis/${apiVersion}`;
  try {
    await list(base);
    return true;
  } catch (error) {
    if (!(error instanceof ApiError) || (!isCustom && error.status !== 403)) throw error;
    if (!isCustom) return false;
    // The API server checks permissions first, so it answers 403 for a kind that does not exist too.
    return error.status === 404 || (error.status === 403 && !(await mayBeServed(api, base, plural)));
  }
}

async function mayBeServed(api: KubeApi, base: string, plural: string): Promise<boolean> {
  return api.find(base).then(
    (discovery) => digList(discovery, 'resources').some((resource) => digString(resource, 'name') === plural),
    () => true,
  );
}
