import { digStrings } from '../parse/values.ts';
import type { Conversion, ObjectReference } from './conversion.ts';

/** Returns a ConfigMap of the input, as a policy's expressions see it. Throws unless it is there exactly once. */
export function configMapIn(reference: ObjectReference, conversion: Conversion): { data: Record<string, string> } {
  const { label, fields } = conversion.takeOne('ConfigMap', reference);
  conversion.warn(label, 'what the policy reads of it is copied, so convert again when it changes');
  return { data: digStrings(fields.value, 'data') };
}
