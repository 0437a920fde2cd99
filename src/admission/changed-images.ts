import { isDeepStrictEqual } from 'node:util';
import { type ImageUse, imageUses, podSpecPath } from '../image/workload.ts';
import { dig, isObject } from '../parse/values.ts';
import { InputError } from '../support/errors.ts';
import { LIMITS, PastLimitError } from '../support/limits.ts';
import type { AdmissionRequest } from './wire.ts';

/** The images that a request would start. The chart's `matchConditions` mirror this, so change them together. */
export function changedImages(request: AdmissionRequest): ImageUse[] {
  const specPath = podSpecPath(request.group, request.kind);
  if (!specPath) return [];
  if (!isObject(request.object)) throw new InputError('the request carries no object');
  const uses = request.kind === 'Pod' ? changedInPod(request) : changedInTemplate(request, specPath);
  if (uses.length > LIMITS.imagesPerPod) throw new PastLimitError('imagesPerPod', 'the number of images');
  return uses;
}

/** Only a container whose image changes is restarted. */
function changedInPod(request: AdmissionRequest): ImageUse[] {
  const imageBefore = imagesBefore(request);
  return imageUses(dig(request.object, 'spec'), false).filter((use) => imageBefore(use) !== use.image);
}

/** Any change to a template, even to an annotation, replaces its pods. Refused only then, they would not come back. */
function changedInTemplate({ object, oldObject }: AdmissionRequest, specPath: readonly string[]): ImageUse[] {
  const templatePath = specPath.slice(0, -1);
  if (isDeepStrictEqual(dig(object, ...templatePath), dig(oldObject, ...templatePath))) return [];
  return imageUses(dig(object, ...specPath), true);
}

/** Gives the image that the same container or volume of a Pod had before an update. */
export function imagesBefore({ oldObject }: AdmissionRequest): (use: ImageUse) => string | undefined {
  const before = isObject(oldObject) ? imageUses(oldObject.spec, false) : [];
  const images = new Map(before.map(({ list, name, image }) => [`${list} ${name}`, image]));
  return ({ list, name }) => images.get(`${list} ${name}`);
}
