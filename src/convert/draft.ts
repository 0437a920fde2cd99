import type { LabelRule, Mode } from '../policy/policy.ts';
import type { WrittenRequirement } from '../policy/schema/policy.ts';

export type Requirements = readonly WrittenRequirement[];

export const ACCEPT: Requirements = [{ type: 'insecureAcceptAnything' }];
export const REJECT: Requirements = [{ type: 'reject' }];
/** The scope key for a policy's `default` requirements. */
export const EVERY_IMAGE = '';

/** A converted policy, before it is written as a ConfigMap. */
export interface Draft {
  readonly name: string;
  /** Names the source objects, for messages and for the ConfigMap's annotation. */
  readonly source: string;
  readonly mode: Mode;
  /** Set for a namespace policy. */
  readonly namespace?: string | undefined;
  /** The namespaces where a cluster policy applies. */
  readonly selector?: readonly LabelRule[];
  readonly scopes: ReadonlyMap<string, Requirements>;
  readonly exceptions?: readonly string[];
}

/** Returns requirements that pass if all of `parts` do, without duplicates. With no parts, every image is accepted. */
export function allOf(parts: readonly Requirements[]): Requirements {
  const demands = parts.flat().filter(({ type }) => type !== 'insecureAcceptAnything');
  if (demands.some(({ type }) => type === 'reject')) return REJECT;
  return demands.length === 0 ? ACCEPT : [...new Map(demands.map((each) => [JSON.stringify(each), each])).values()];
}

/** True if some image meets the requirements with no signature. */
export function mayPassUnsigned(requirements: Requirements): boolean {
  return requirements.every((each) =>
    'of' in each ? each.of.some((part) => mayPassUnsigned([part])) : each.type === 'insecureAcceptAnything',
  );
}

export function anyOf(parts: readonly Requirements[]): Requirements {
  return atLeast(1, parts);
}

export function atLeast(count: number, parts: readonly Requirements[]): Requirements {
  if (count > parts.length) return REJECT;
  if (count === parts.length) return allOf(parts);
  const of = parts.map(asOne);
  if (count > 1) return [{ type: 'atLeast', count, of }];
  return [{ type: 'anyOf', of: of.flatMap((each) => (each.type === 'anyOf' ? each.of : each)) }];
}

function asOne(requirements: Requirements): WrittenRequirement {
  const [first, second] = requirements;
  return first && !second ? first : { type: 'allOf', of: [...requirements] };
}
