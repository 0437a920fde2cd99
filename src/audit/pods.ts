import { type KubeApi, resourcePath } from '../cluster/api.ts';
import { isSha256Digest } from '../image/digest.ts';
import { type ImageUse, imageUses, pullSecretNames } from '../image/workload.ts';
import { dig, digList, digString, getOrCreate } from '../support/values.ts';

/** One image as one container of a workload runs it. */
export interface RunningImage {
  readonly container: string;
  readonly image: string;
  /** From the container's status, once it has started. */
  readonly runningDigest: string | undefined;
  readonly secrets: readonly string[];
}

export interface Workload {
  readonly namespace: string;
  readonly apiVersion: string;
  readonly kind: string;
  readonly name: string;
  pods: number;
  readonly images: Map<string, RunningImage>;
}

export interface PodFilter {
  readonly namespace?: string | undefined;
  readonly excluded: readonly string[];
}

const STATUS_LISTS: Record<string, string> = {
  containers: 'containerStatuses',
  initContainers: 'initContainerStatuses',
  ephemeralContainers: 'ephemeralContainerStatuses',
};

/** Pages through the pods that have not finished, keeping only what tells their workloads and images apart. */
export async function collectWorkloads(
  api: KubeApi,
  filter: PodFilter,
  onProgress: (pods: number) => void,
): Promise<Workload[]> {
  const workloads = new Map<string, Workload>();
  let count = 0;
  await api.list(resourcePath('/api/v1', filter.namespace, 'pods'), {}, (pod) => {
    const namespace = digString(pod, 'metadata', 'namespace') ?? '';
    if (
      filter.excluded.includes(namespace) ||
      ['Succeeded', 'Failed'].includes(digString(pod, 'status', 'phase') ?? '')
    )
      return;
    const owner = ownerOf(pod);
    const workload = getOrCreate(workloads, `${namespace} ${owner.kind} ${owner.name}`, () => ({
      namespace,
      ...owner,
      pods: 0,
      images: new Map(),
    }));
    workload.pods++;
    const secrets = pullSecretNames(dig(pod, 'spec'));
    for (const use of imageUses(dig(pod, 'spec'), false)) {
      const running = { container: use.name, image: use.image, runningDigest: runningDigest(pod, use), secrets };
      workload.images.set(`${use.name} ${use.image} ${running.runningDigest ?? ''}`, running);
    }
    onProgress(++count);
  });
  return [...workloads].sort(([a], [b]) => (a < b ? -1 : 1)).map(([, workload]) => workload);
}

function ownerOf(pod: unknown): Pick<Workload, 'apiVersion' | 'kind' | 'name'> {
  const owners = digList(pod, 'metadata', 'ownerReferences');
  const owner = owners.find((each) => dig(each, 'controller') === true) ?? owners[0];
  const [kind, name = ''] = [digString(owner, 'kind'), digString(owner, 'name')];
  // A mirror pod is owned by its node, which is no workload.
  if (kind === undefined || kind === 'Node')
    return { apiVersion: 'v1', kind: 'Pod', name: digString(pod, 'metadata', 'name') ?? '' };
  // A Deployment names each ReplicaSet after itself and the template's hash.
  const suffix = `-${digString(pod, 'metadata', 'labels', 'pod-template-hash') ?? '/'}`;
  if (kind === 'ReplicaSet' && name.endsWith(suffix))
    return { apiVersion: 'apps/v1', kind: 'Deployment', name: name.slice(0, -suffix.length) };
  return { apiVersion: digString(owner, 'apiVersion') ?? '', kind, name };
}

/** A bare `sha256:…` is the ID of a local image, not a manifest digest, and is of no use. */
function runningDigest(pod: unknown, { list, name }: ImageUse): string | undefined {
  const status = digList(pod, 'status', STATUS_LISTS[list] ?? '').find((each) => digString(each, 'name') === name);
  const digest = digString(status, 'imageID')?.split('@')[1];
  return digest !== undefined && isSha256Digest(digest) ? digest : undefined;
}
