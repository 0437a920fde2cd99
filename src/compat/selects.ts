// The function `selects` of release 0.2.0.
import type { Reference } from '../image/reference.ts';
import type { ImageSelection } from '../policy/policy.ts';
import { indexOfSelections } from '../policy/selection-index.ts';

/** True if an exception covers this image in this namespace, whether it has lapsed or not. */
export function selects(selection: ImageSelection, reference: Reference, namespace = ''): boolean {
  const { inForce, lapsed } = indexOfSelections([selection]).covering([reference], namespace);
  return (inForce ?? lapsed) !== undefined;
}
