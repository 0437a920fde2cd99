import { type ImageUse, imageUses } from '../image/workload.ts';
import { InputError } from '../support/errors.ts';
import { LIMITS, PastLimitError } from '../support/limits.ts';
import { dig, isObject } from '../support/values.ts';
import type { AdmissionRequest } from './review.ts';

/** The images that a request brings in. On an update, one counts unless the same container had it before. */
export function changedImages({ kind, object, oldObject }: AdmissionRequest, specPath: readonly string[]): ImageUse[] {
  if (!isObject(object)) throw new InputError('the request carries no object');
  const isTemplate = kind !== 'Pod';
  let uses = imageUses(dig(object, ...specPath), isTemplate);
  if (isObject(oldObject)) {
    const slot = ({ list, name, image }: ImageUse): string => JSON.stringify([list, name, image]);
    const before = new Set(imageUses(dig(oldObject, ...specPath), true).map(slot));
    uses = uses.filter((use) => !before.has(slot(use)));
  }
  if (uses.length > LIMITS.imagesPerPod) throw new PastLimitError('imagesPerPod', 'the number of images');
  return uses;
}
