// A pipeline's check must not pass because an image was overlooked. What cannot be judged here is named in a warning.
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

/** Filled in when the resource runs, as Tekton, Argo and OpenShift's templates do. */
const PARAMETER = /\$[({]|\{\{/;
/** Where custom resources keep what runs as a container. */
const CONTAINER_PLACE = /(?:containers?|steps|sidecars|script|stepTemplate)(?:\[\d+\])?$/i;

export function imagesOf(object: JsonObject, warn: (message: string) => void): ManifestImage[] {
  const [kind, apiVersion] = [digString(object, 'kind'), digString(object, 'apiVersion')];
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
  // A custom resource has a dot in its group. Containers in any other kind are a slip.
  if (!group.includes('.') && hasContainers())
    throw new InputError(
      `${title} has containers, but ${quote(`${apiVersion} ${kind}`)} is not a kind that Countersign reads`,
    );
  const isCustom = group.includes('.') || kind === 'Template';
  if (!isCustom || kind === 'CustomResourceDefinition') return [];
  const content = { ...object, metadata: undefined, status: undefined };
  return customImages(content, '', (problem) => warn(`${title}: ${problem}`)).map(toImage);
}

type Found = readonly [place: string, image: string];

function podImages(spec: unknown, kind: string): Found[] {
  return imageUses(spec, kind !== 'Pod').map(({ role, name, image }): Found => {
    if (image.includes('{{')) throw new InputError(`the image ${quote(image)}: ${UNRENDERED}`);
    return [`${role} ${quote(name)}`, image];
  });
}

/** No schema says where a custom resource keeps its images, so every field that is named like one is looked at. */
function customImages(value: unknown, place: string, warn: (message: string) => void): Found[] {
  if (Array.isArray(value)) return value.flatMap((item, index) => customImages(item, `${place}[${index}]`, warn));
  if (!isObject(value)) return [];
  return Object.entries(value).flatMap(([key, child]): Found[] => {
    const here = printable(place ? `${place}.${key}` : key, 200);
    if (key === 'labels' || key === 'annotations') return [];
    if (key === 'images') return listedImages(child, here, warn);
    const image = /^image(?:Name|Ref)?$|Image$/.test(key) ? imageIn(child, value) : undefined;
    if (image === undefined) return customImages(child, here, warn);
    if (isPlaceholder(image)) return [];
    const doubt = whyNotJudged(image, key === 'image', CONTAINER_PLACE.test(place));
    if (doubt) warn(`${here} is not judged: ${quote(image)} ${doubt}`);
    return doubt ? [] : [[here, image]];
  });
}

/** `images` may be a list or a map, of strings or of objects. */
function listedImages(images: unknown, place: string, warn: (message: string) => void): Found[] {
  const entries = typeof images === 'object' && images !== null ? Object.entries(images) : [];
  return entries.flatMap(([key, each]: [string, unknown]) => {
    const isImage = typeof each === 'string' || dig(each, 'repository') !== undefined;
    return customImages(isImage ? { image: each } : each, `${place}[${key}]`, warn);
  });
}

/** An image may be one string, an image volume, or parts as in a chart's values. */
function imageIn(value: unknown, holder: JsonObject): string | undefined {
  const parts = isObject(value) ? value : holder;
  const name =
    typeof value === 'string'
      ? value
      : (digString(value, 'reference') ?? digString(value, 'repository') ?? digString(value, 'name'));
  if (name === undefined || /[:@][^/]*$/.test(name)) return name;
  const [registry, digest] = [digString(parts, 'registry'), digString(parts, 'digest')];
  const tag = typeof parts.tag === 'number' ? String(parts.tag) : digString(parts, 'tag');
  // With no tag of its own, a chart's image takes one that only the chart knows.
  if (isObject(value) && !('reference' in value) && !tag && !digest) return `${name}:{{ tag }}`;
  return `${registry ? `${registry}/` : ''}${name}${tag ? `:${tag}` : ''}${digest ? `@${digest}` : ''}`;
}

function whyNotJudged(image: string, isNamedImage: boolean, isInContainer: boolean): string | undefined {
  if (PARAMETER.test(image)) return 'is filled in later, and is judged in the Pod';
  if (/[*?!|]/.test(image)) return 'is a pattern';
  if (isNamedImage && isInContainer) return undefined;
  // Elsewhere the field may name a machine image or a logo.
  const isClear =
    tryParseReference(image) && (/[:@]/.test(image) || (isNamedImage && shortNameOf(image) === undefined));
  return isClear ? undefined : 'may not be a container image';
}
