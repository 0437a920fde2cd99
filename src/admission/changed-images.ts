import { isDeepStrictEqual } from 'node:util';
import { anyPodSpecPath, type CustomWorkload } from '../image/custom-workloads.ts';
import { type ImageUse, imageUses } from '../image/workload.ts';
import { dig, isObject } from '../parse/values.ts';
import { InputError } from '../support/errors.ts';
import { LIMITS, PastLimitError } from '../support/limits.ts';
import { type AdmissionRequest, isForPod } from './wire.ts';

/**
 * Returns the images that a request would start. Throws if the object is malformed or has too many images. The chart's
 * `matchConditions` mirror this logic, so change them together.
 */
export function changedImages(request: AdmissionRequest, custom?: readonly CustomWorkload[]): ImageUse[] {
  const specPath = anyPodSpecPath(request, custom);
  if (!specPath) return [];
  if (!isObject(request.object)) throw new InputError('the request carries no object');
  const uses = isForPod(request) ? changedInPod(request) : changedInTemplate(request, specPath);
  if (uses.length > LIMITS.imagesPerPod) throw new PastLimitError('imagesPerPod', 'the number of images');
  return uses;
}

/** Returns a Pod's new or changed images. An update restarts only the containers whose image changes. */
function changedInPod(request: AdmissionRequest): ImageUse[] {
  const imageBefore = imagesBefore(request);
  return imageUses(dig(request.object, 'spec'), false).filter((use) => imageBefore(use) !== use.image);
}

/**
 * Returns all of a template's images if anything in it changed, even an annotation. Any change replaces the pods, and
 * if the image were refused only at pod creation, the old pods could be gone with no replacement.
 */
function changedInTemplate({ object, oldObject }: AdmissionRequest, specPath: readonly string[]): ImageUse[] {
  const templatePath = specPath.slice(0, -1);
  if (isDeepStrictEqual(dig(object, ...templatePath), dig(oldObject, ...templatePath))) return [];
  return imageUses(dig(object, ...specPath), true);
}

/** Returns a function that gives the image that a container or volume had before this Pod update. */
export function imagesBefore({ oldObject }: AdmissionRequest): (use: ImageUse) => string | undefined {
  const before = isObject(oldObject) ? imageUses(oldObject.spec, false) : [];
  const images = new Map(before.map(({ list, name, image }) => [`${list} ${name}`, image]));
  return ({ list, name }) => images.get(`${list} ${name}`);
}
