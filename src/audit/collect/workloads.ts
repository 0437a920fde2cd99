import { type KubeApi, resourcePath } from '../../cluster/api.ts';
import type { Job, KubeObject, OwnerReference, Pod, ReplicaSet } from '../../cluster/objects.ts';
import { type CustomWorkload, KNOWN_CUSTOM_WORKLOADS } from '../../image/custom-workloads.ts';
import { isSha256Digest } from '../../image/digest.ts';
import { tryParseReference } from '../../image/reference.ts';
import { type ImageUse, imageUses, type PullIdentity, pullIdentity, pullSecretNames } from '../../image/workload.ts';
import { dig } from '../../parse/values.ts';
import { InputError } from '../../support/errors.ts';
import { getOrCreate } from '../../support/maps.ts';
import { type Controller, controllersWith, listController } from './controllers.ts';

/** `now` is an image in a pod that exists. `next` is one that the workload's next pod would ask for. */
export type When = 'now' | 'next';

/** One image of one container of a workload. */
export interface WorkloadImage {
  readonly when: When;
  readonly container: string;
  readonly image: string;
  /** The digest that the container runs, if its spec or its status gives one. */
  readonly runningDigest: string | undefined;
  /**
   * True if the pod's status reports `runningDigest` under a different repository from that of `image`. The digest may
   * then belong to a copy of the image in that repository.
   */
  readonly mayBeCopy?: boolean;
  readonly identity: PullIdentity;
}

interface WorkloadName {
  readonly apiVersion: string;
  readonly kind: string;
  readonly name: string;
  readonly uid?: string | undefined;
}

export interface Workload extends WorkloadName {
  readonly namespace: string;
  pods: number;
  readonly images: Map<string, WorkloadImage>;
}

export interface NamespaceFilter {
  readonly namespace?: string | undefined;
  readonly excluded: readonly string[];
}

export interface Inventory {
  readonly workloads: readonly Workload[];
  /** The resource types that could not be listed. The images in their pod templates are therefore unknown. */
  readonly unread: readonly string[];
  /**
   * Images that new pods may request. They are verified only to renew their receipts (saved records that an image was
   * allowed), and are not reported. Empty unless the `withRenewals` option is set.
   */
  readonly renewals?: readonly WorkloadImage[];
}

export interface CollectOptions {
  readonly withRenewals?: boolean;
  /** By default, the known kinds. */
  readonly customWorkloads?: readonly CustomWorkload[];
}

/** For each list of containers in a pod's spec, the matching list in its status. */
const STATUS_LISTS: Partial<
  Record<string, 'containerStatuses' | 'initContainerStatuses' | 'ephemeralContainerStatuses'>
> = {
  containers: 'containerStatuses',
  initContainers: 'initContainerStatuses',
  ephemeralContainers: 'ephemeralContainerStatuses',
};

/**
 * The workloads, by namespace, kind and name. A ReplicaSet, ReplicationController or Job that a custom workload owns has
 * that owner's entry, so that its pods are counted there.
 */
type Workloads = Map<string, Workload>;

/** Lists controllers and then pods, page by page, and keeps only each workload's identity and images. */
export async function collectWorkloads(
  api: KubeApi,
  { namespace, excluded }: NamespaceFilter,
  onProgress: (objects: number) => void,
  { withRenewals = false, customWorkloads = KNOWN_CUSTOM_WORKLOADS }: CollectOptions = {},
): Promise<Inventory> {
  const workloads: Workloads = new Map();
  const unread: string[] = [];
  let count = 0;
  const list = (base: string, plural: string, add: (object: KubeObject) => void): Promise<string> =>
    api.list(resourcePath(base, namespace, plural), {}, (object) => {
      if (!excluded.includes(namespaceOf(object))) add(object);
      onProgress(++count);
    });
  for (const controller of controllersWith(customWorkloads)) {
    const add = (object: KubeObject): void => addTemplate(workloads, object, controller, customWorkloads);
    const isRead = await listController(api, controller, (base) => list(base, controller.plural, add));
    if (!isRead) unread.push(controller.resource);
  }
  const renewals = new Map<string, WorkloadImage>();
  await list('/api/v1', 'pods', (pod: Pod) => {
    addPod(workloads, pod);
    if (!withRenewals) return;
    for (const each of askedForAgain(pod)) renewals.set(JSON.stringify([each.image, each.identity]), each);
  });
  const sorted = [...new Set(workloads.values())].sort((a, b) =>
    keyOf(a.namespace, a) < keyOf(b.namespace, b) ? -1 : 1,
  );
  return { workloads: sorted, unread, renewals: [...renewals.values()] };
}

function addTemplate(
  workloads: Workloads,
  object: KubeObject,
  { apiVersion, kind, specPath, isCustom }: Controller,
  customWorkloads: readonly CustomWorkload[],
): void {
  const namespace = namespaceOf(object);
  const spec = dig(object, ...specPath);
  const uses = templateImages(spec);
  if (!mayStartPods(object, kind) || (isCustom && uses.length === 0)) return;
  const own = { apiVersion, kind, ...nameAndUid(object.metadata) };
  const owner = controllerOf(object);
  const hasCustomOwner = customWorkloads.some(
    (each) => owner?.kind === each.kind && owner.apiVersion.startsWith(`${each.group}/`),
  );
  const isRevision = hasCustomOwner || (kind === 'ReplicaSet' && owner?.kind === 'Deployment');
  const workload = workloadNamed(workloads, namespace, owner && isRevision ? owner : own);
  if (hasCustomOwner) workloads.set(keyOf(namespace, own), workload);
  const identity = pullIdentity(namespace, spec);
  for (const { name, image } of uses)
    addImage(workload, { when: 'next', container: name, image, runningDigest: undefined, identity });
}

/**
 * The API server may not have validated a custom workload's template. A malformed one must neither stop the audit nor
 * pass, so it gets one image whose name is invalid and says why.
 */
function templateImages(spec: unknown): Pick<ImageUse, 'name' | 'image'>[] {
  try {
    return imageUses(spec, true);
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    return [{ name: '', image: `(${error.message})` }];
  }
}

/**
 * False for an object that is being deleted, an old revision or a finished Job. True for a workload that is
 * scaled to 0 or suspended, since it can be started with no change to its template.
 */
function mayStartPods(object: KubeObject, kind: string): boolean {
  if (object.metadata?.deletionTimestamp !== undefined) return false;
  if (kind === 'ReplicaSet' || kind === 'ReplicationController') return !isPastRevision(object);
  return kind !== 'Job' || !isFinishedJob(object);
}

function isPastRevision(replicaSet: ReplicaSet): boolean {
  return controllerOf(replicaSet) !== undefined && replicaSet.spec?.replicas === 0;
}

function isFinishedJob(job: Job): boolean {
  const conditions = job.status?.conditions ?? [];
  return conditions.some(({ type, status }) => ['Complete', 'Failed'].includes(type) && status === 'True');
}

function addPod(workloads: Workloads, pod: Pod): void {
  if (hasFinished(pod)) return;
  const owner = ownerOf(pod);
  const workload = workloadNamed(workloads, namespaceOf(pod), owner);
  workload.pods++;
  const identity = identityOfPod(pod);
  for (const use of imageUses(pod.spec, false)) {
    const { name: container, image } = use;
    addImage(workload, { when: 'now', container, image, ...whatRuns(pod, use), identity });
    // Injected sidecars, and pods that an operator creates, appear in no pod template. So assume that the owner's next
    // pod will ask for the same images as this one.
    const comesBack = owner.kind !== 'Pod' && use.role !== 'ephemeral container';
    if (
      comesBack &&
      ![...workload.images.values()].some((each) => each.when === 'next' && each.container === container)
    )
      addImage(workload, { when: 'next', container, image, runningDigest: undefined, identity });
  }
}

/**
 * Returns the images that a replacement for this pod would request. In `name:tag@digest`, the digest may have been
 * added by Countersign's pinning, or written by an injector or an operator. The pod does not show which, so each image
 * is listed with and without its digest. A finished pod is included if it has an owner, since a CronJob's injected
 * sidecars may be visible only in finished pods.
 */
function askedForAgain(pod: Pod): WorkloadImage[] {
  if (hasFinished(pod) && !controllerOf(pod)) return [];
  const identity = identityOfPod(pod);
  return imageUses(pod.spec, false).flatMap(({ name: container, image, role }) => {
    if (role === 'ephemeral container') return [];
    const byTag = tryParseReference(image)?.tag === undefined ? image : image.replace(/@.*/, '');
    return [image, byTag].map((each) => ({ when: 'next', container, image: each, runningDigest: undefined, identity }));
  });
}

function hasFinished(pod: Pod): boolean {
  return ['Succeeded', 'Failed'].includes(pod.status?.phase ?? '');
}

/**
 * Returns where to find a pod's registry credentials. Omits the ServiceAccount, because the API server has already
 * copied that account's `imagePullSecrets` into the pod's spec.
 */
function identityOfPod(pod: Pod): PullIdentity {
  return { namespace: namespaceOf(pod), serviceAccount: '', secrets: pullSecretNames(pod.spec) };
}

function workloadNamed(
  workloads: Workloads,
  namespace: string,
  { apiVersion, kind, name, uid }: WorkloadName,
): Workload {
  const create = (): Workload => ({ namespace, apiVersion, kind, name, uid, pods: 0, images: new Map() });
  return getOrCreate(workloads, keyOf(namespace, { apiVersion, kind, name }), create);
}

function keyOf(namespace: string, { kind, name }: WorkloadName): string {
  return `${namespace} ${kind} ${name}`;
}

function addImage({ images }: Workload, each: WorkloadImage): void {
  images.set(`${each.when} ${each.container} ${each.image} ${each.runningDigest ?? ''}`, each);
}

function nameAndUid(holder: { name?: string; uid?: string } | undefined): Pick<WorkloadName, 'name' | 'uid'> {
  return { name: holder?.name ?? '', uid: holder?.uid };
}

function namespaceOf(object: KubeObject): string {
  return object.metadata?.namespace ?? '';
}

function controllerOf(object: KubeObject): WorkloadName | undefined {
  const owners: Partial<OwnerReference>[] = object.metadata?.ownerReferences ?? [];
  const owner = owners.find(({ controller }) => controller === true) ?? owners[0];
  if (owner?.kind === undefined) return undefined;
  return { apiVersion: owner.apiVersion ?? '', kind: owner.kind, ...nameAndUid(owner) };
}

function ownerOf(pod: Pod): WorkloadName {
  const owner = controllerOf(pod);
  // A mirror pod is owned by its Node, so treat it as a standalone pod.
  if (!owner || owner.kind === 'Node') return { apiVersion: 'v1', kind: 'Pod', ...nameAndUid(pod.metadata) };
  // A Deployment names each ReplicaSet after itself and the template's hash.
  const suffix = `-${pod.metadata?.labels?.['pod-template-hash'] ?? '/'}`;
  if (owner.kind === 'ReplicaSet' && owner.name.endsWith(suffix))
    return { apiVersion: 'apps/v1', kind: 'Deployment', name: owner.name.slice(0, -suffix.length) };
  return owner;
}

function whatRuns(pod: Pod, { list, name, image }: ImageUse): Pick<WorkloadImage, 'runningDigest' | 'mayBeCopy'> {
  const statusList = STATUS_LISTS[list];
  const status = statusList && pod.status?.[statusList]?.find((each) => each.name === name);
  // Prefer a digest in the spec, because the status may name another image with the same content. A bare `sha256:…` in
  // the status is a local image ID, not a manifest digest, and is ignored.
  const reported = image.includes('@') ? image : (status?.imageID ?? '').replace(/^[\w-]+:\/\//, '');
  const digest = reported.split('@')[1];
  if (digest === undefined || !isSha256Digest(digest)) return { runningDigest: undefined };
  return { runningDigest: digest, mayBeCopy: tryParseReference(reported)?.name !== tryParseReference(image)?.name };
}
