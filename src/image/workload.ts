import { dig, digList, digString, isObject, type JsonObject } from '../parse/values.ts';
import { InputError } from '../support/errors.ts';

/** One place in a pod spec that names an image. */
export interface ImageUse {
  readonly role: 'container' | 'init container' | 'ephemeral container' | 'volume';
  readonly name: string;
  readonly image: string;
  readonly list: string;
  readonly index: number;
}

/** Whose credentials pull a pod's images. */
export interface PullIdentity {
  readonly namespace: string;
  readonly serviceAccount: string;
  readonly secrets: readonly string[];
  readonly isDryRun?: boolean;
}

const TEMPLATE = ['spec', 'template', 'spec'];
const POD_SPEC_PATHS = new Map<string, readonly string[]>([
  ['/Pod', ['spec']],
  ['/PodTemplate', ['template', 'spec']],
  ['/ReplicationController', TEMPLATE],
  ['apps/Deployment', TEMPLATE],
  ['apps/ReplicaSet', TEMPLATE],
  ['apps/StatefulSet', TEMPLATE],
  ['apps/DaemonSet', TEMPLATE],
  ['batch/Job', TEMPLATE],
  ['batch/CronJob', ['spec', 'jobTemplate', ...TEMPLATE]],
]);

const IMAGE_LISTS = [
  ['containers', 'container'],
  ['initContainers', 'init container'],
  ['ephemeralContainers', 'ephemeral container'],
  ['volumes', 'volume'],
] as const;

/** Returns the path to the pod spec in an object of this kind, or undefined if the kind has none. */
export function podSpecPath(group: string, kind: string): readonly string[] | undefined {
  return POD_SPEC_PATHS.get(`${group}/${kind}`);
}

/** True for a blank image or `auto` (Istio gateways), which a controller or an injector fills in later. */
export function isPlaceholder(image: string): boolean {
  return image === 'auto' || image.trim() === '';
}

/**
 * Returns every image in an untrusted pod spec, including image volumes. Throws an `InputError` if the spec is
 * malformed, so that no image is silently missed. Placeholders are skipped in a template, but not in a Pod. Image names
 * are not validated.
 */
export function imageUses(spec: unknown, isTemplate: boolean): ImageUse[] {
  if (isTemplate && (spec === undefined || spec === null)) return [];
  if (!isObject(spec)) throw new InputError('the pod spec is not an object');
  const uses: ImageUse[] = [];
  for (const [list, role] of IMAGE_LISTS) {
    const items = spec[list] ?? [];
    if (!Array.isArray(items)) throw new InputError(`${list} is not a list`);
    items.forEach((item: unknown, index) => {
      if (!isObject(item)) throw new InputError(`${list}[${index}] is not an object`);
      const image = imageOf(item, role);
      if (image === undefined) return;
      if (typeof image !== 'string') throw new InputError(`the image of ${list}[${index}] is not a string`);
      if (isTemplate && isPlaceholder(image)) return;
      uses.push({ role, name: typeof item.name === 'string' ? item.name : '', image, list, index });
    });
  }
  return uses;
}

function imageOf(item: JsonObject, role: ImageUse['role']): unknown {
  if (role !== 'volume') return item.image ?? '';
  if (item.image === undefined || item.image === null) return undefined;
  return dig(item.image, 'reference') ?? '';
}

/** The JSON pointer to an image in a Pod. */
export function podImagePointer({ role, list, index }: ImageUse): string {
  return `/spec/${list}/${index}/image${role === 'volume' ? '/reference' : ''}`;
}

export function pullIdentity(namespace: string, spec: unknown): PullIdentity {
  return {
    namespace,
    serviceAccount: digString(spec, 'serviceAccountName') || digString(spec, 'serviceAccount') || 'default',
    secrets: pullSecretNames(spec),
  };
}

/** Returns the names in the `imagePullSecrets` of a pod spec or a ServiceAccount. */
export function pullSecretNames(holder: unknown): string[] {
  return digList(holder, 'imagePullSecrets').flatMap((secret) => digString(secret, 'name') || []);
}
