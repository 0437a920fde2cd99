// Converts the options that all of Kyverno's policy kinds share.
import type { Conversion } from '../conversion.ts';
import { ACCEPT, type Requirements } from '../draft.ts';
import type { Fields } from '../fields.ts';

/** Warns that `failurePolicy: Ignore` is dropped. The closest setting, `onError: allow`, would admit more. */
export function warnOfFailurePolicy(holder: Fields, conversion: Conversion): void {
  if (holder.choice('failurePolicy', ['Fail', 'Ignore']) === 'Ignore')
    conversion.warn(
      holder.placeOf('failurePolicy'),
      'Ignore is not carried over; onError: allow forgives more than it',
    );
}

export function digestRequirements(holder: Fields, conversion: Conversion): Requirements {
  // `required` has no effect here: Kyverno verifies the images that match, and admits the rest.
  holder.flag('required');
  const verifies = holder.flag('verifyDigest') ?? true;
  const mutates = holder.flag('mutateDigest') ?? true;
  if (mutates) return ACCEPT;
  if (verifies) return [{ type: 'pinnedByDigest' }];
  conversion.warn(holder.placeOf('mutateDigest'), "an enforcing policy still pins a Pod's images; see pinExceptions");
  return ACCEPT;
}
