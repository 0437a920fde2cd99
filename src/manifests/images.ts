// Finds the images in a Kubernetes object. A CI check must not pass because an image was missed, so a field that may
// hold an image but cannot be verified produces a warning.
import { shortNameOf, tryParseReference } from '../image/reference.ts';
import { imageUses, isPlaceholder, podSpecPath } from '../image/workload.ts';
import { UNRENDERED } from '../parse/strict-yaml.ts';
import { dig, digString, isObject, type JsonObject } from '../parse/values.ts';
import { at, InputError } from '../support/errors.ts';
import { printable, quote } from '../support/text.ts';

export interface ManifestImage {
  readonly image: string;
  readonly namespace?: string | undefined;
  /** Such as `Deployment/web, container "app"`. */
  readonly usedBy?: string;
}

/** Matches a parameter that is substituted at run time, as in Tekton, Argo and OpenShift templates. */
const PARAMETER = /\$[({]|\{\{/;
/** Matches the field paths at which custom resources usually define containers. */
const CONTAINER_PLACE = /(?:containers?|steps|sidecars|script|stepTemplate)(?:\[\d+\])?$/i;

/**
 * Returns the images in a built-in workload or a custom resource. Throws if a workload is malformed or has an
 * unrendered template as an image. Custom resources are searched by field name, which can miss an image.
 */
export function imagesOf(object: JsonObject, warn: (message: string) => void): ManifestImage[] {
  const kind = digString(object, 'kind');
  const apiVersion = digString(object, 'apiVersion');
  const name = digString(object, 'metadata', 'name') ?? digString(object, 'metadata', 'generateName') ?? '';
  const title = printable(`${kind ?? 'an object'}/${name}`);
  const hasContainers = (): boolean => JSON.stringify(object.spec ?? null).includes('"containers":[');
  if (kind === undefined && !hasContainers()) return [];
  if (kind === undefined || apiVersion === undefined)
    throw new InputError(`${title} has no ${kind === undefined ? 'kind' : 'apiVersion'}`);

  const group = apiVersion.replace(/\/?[^/]*$/, '');
  const specPath = podSpecPath(group, kind);
  const namespace = digString(object, 'metadata', 'namespace');
  const toImage = ([place, image]: readonly [string, string]): ManifestImage => ({
    image,
    namespace,
    usedBy: `${title}, ${place}`,
  });
  if (specPath) {
    const spec = dig(object, ...specPath);
    if (dig(spec, 'containers') === undefined)
      throw new InputError(`${title} has no ${[...specPath, 'containers'].join('.')}`);
    return at(title, () => podImages(spec, kind)).map(toImage);
  }
  // A custom resource has a dot in its API group. An object without one that has containers, yet is not a known
  // workload, probably has a mistyped kind or apiVersion.
  if (!group.includes('.') && hasContainers())
    throw new InputError(
      `${title} has containers, but ${quote(`${apiVersion} ${kind}`)} is not a kind that Countersign reads`,
    );
  const isCustom = group.includes('.') || kind === 'Template';
  if (!isCustom || kind === 'CustomResourceDefinition') return [];
  const content = { ...object, metadata: undefined, status: undefined };
  return customImages(content, '', (problem) => warn(`${title}: ${problem}`)).map(toImage);
}

type ImageField = readonly [place: string, image: string];

function podImages(spec: unknown, kind: string): ImageField[] {
  return imageUses(spec, kind !== 'Pod').map(({ role, name, image }): ImageField => {
    if (image.includes('{{')) throw new InputError(`the image ${quote(image)}: ${UNRENDERED}`);
    return [`${role} ${quote(name)}`, image];
  });
}

/** Searches a custom resource recursively for images. No schema is available, so fields are recognised by name. */
function customImages(value: unknown, place: string, warn: (message: string) => void): ImageField[] {
  if (Array.isArray(value)) return value.flatMap((item, index) => customImages(item, `${place}[${index}]`, warn));
  if (!isObject(value)) return [];
  return Object.entries(value).flatMap(([key, child]): ImageField[] => {
    const here = printable(place ? `${place}.${key}` : key, 200);
    if (key === 'labels' || key === 'annotations') return [];
    if (key === 'images') return listedImages(child, here, warn);
    const image = /^image(?:Name|Ref)?$|Image$/.test(key) ? imageIn(child, value) : undefined;
    if (image === undefined) return customImages(child, here, warn);
    if (isPlaceholder(image)) return [];
    const skipReason = whyNotJudged(image, key === 'image', CONTAINER_PLACE.test(place));
    if (skipReason) warn(`${here} is not judged: ${quote(image)} ${skipReason}`);
    return skipReason ? [] : [[here, image]];
  });
}

/** Returns the images in an `images` field, which may be a list or a map, of strings or of objects. */
function listedImages(images: unknown, place: string, warn: (message: string) => void): ImageField[] {
  const entries = typeof images === 'object' && images !== null ? Object.entries(images) : [];
  return entries.flatMap(([key, each]: [string, unknown]) => {
    const isImage = typeof each === 'string' || dig(each, 'repository') !== undefined;
    return customImages(isImage ? { image: each } : each, `${place}[${key}]`, warn);
  });
}

/** Returns the image in a field: a string, an image volume, or Helm-style parts (registry, repository, tag, digest). */
function imageIn(value: unknown, holder: JsonObject): string | undefined {
  const parts = isObject(value) ? value : holder;
  const name =
    typeof value === 'string'
      ? value
      : (digString(value, 'reference') ?? digString(value, 'repository') ?? digString(value, 'name'));
  if (name === undefined || /[:@][^/]*$/.test(name)) return name;
  const registry = digString(parts, 'registry');
  const digest = digString(parts, 'digest');
  const tag = typeof parts.tag === 'number' ? String(parts.tag) : digString(parts, 'tag');
  // Without a tag or digest, the Helm chart supplies a default tag that is unknown here. Writing `{{ tag }}` makes the
  // image look like an unrendered template, so that it gets a warning instead of being verified as `latest`.
  if (isObject(value) && !('reference' in value) && !tag && !digest) return `${name}:{{ tag }}`;
  return `${registry ? `${registry}/` : ''}${name}${tag ? `:${tag}` : ''}${digest ? `@${digest}` : ''}`;
}

function whyNotJudged(image: string, isNamedImage: boolean, isInContainer: boolean): string | undefined {
  if (PARAMETER.test(image)) return 'is filled in later, and is judged in the Pod';
  if (/[*?!|]/.test(image)) return 'is a pattern';
  if (isNamedImage && isInContainer) return undefined;
  // Outside a container, the field may name a VM image or a logo.
  const looksLikeImage =
    tryParseReference(image) && (/[:@]/.test(image) || (isNamedImage && shortNameOf(image) === undefined));
  return looksLikeImage ? undefined : 'may not be a container image';
}
