import type { Reference } from '../../image/reference.ts';
import { contentId } from '../../support/bytes.ts';
import { getOrCreate } from '../../support/maps.ts';
import { compilePolicy } from '../compile/policy.ts';
import type { Ban, LoadedPolicy } from '../policy.ts';
import { idOfTrust, type Trust } from '../trust.ts';
import type { EffectivePolicy, PolicyInForce } from './policy-set.ts';

/** Makes the policies under which the verifier tries a `Trust`, before anything is written. */
export class Trials {
  readonly #compiled = new Map<string, Promise<LoadedPolicy>>();
  readonly #policies = new Map<string, PolicyInForce>();

  /**
   * Returns `base` with `trust` in place of its default, and with no exceptions. Its mirrors, platforms, bans and digest
   * scopes stay, so an image that passes would also pass once `base` has a scope with that trust.
   */
  async policyFor(
    base: EffectivePolicy,
    image: Reference,
    trust: Trust,
    moreBans: ReadonlyMap<string, Ban> = new Map(),
  ): Promise<PolicyInForce> {
    const trustId = idOfTrust(trust);
    const compiled = await getOrCreate(this.#compiled, trustId, () => compileAlone(trust));
    if (!compiled.valid) return compiled;
    const id = contentId(base.id, trustId, trust.lookaside === undefined ? '' : image.name, ...moreBans.keys());
    return getOrCreate(this.#policies, id, () => ({
      ...withLookaside(base, image, trust.lookaside),
      id,
      scopes: { ...base.scopes, fallback: compiled.scopes.fallback },
      exceptions: [],
      bans: new Map([...moreBans, ...base.bans]),
      usesPublicRoot: base.usesPublicRoot || compiled.usesPublicRoot,
    }));
  }
}

export function compileAlone({ requirement, files }: Trust): Promise<LoadedPolicy> {
  // A policy file may hold U+FFFD only as an escape, since it is otherwise the mark of a wrong encoding.
  const policy = Buffer.from(JSON.stringify({ default: [requirement] }).replaceAll('\ufffd', '\\ufffd'));
  return compilePolicy({ name: 'trial', files: new Map([...files, ['policy.json', policy]]) });
}

/** Returns the policy with a lookaside for the image's repository, unless it has one that is meant for that image. */
export function withLookaside(policy: EffectivePolicy, image: Reference, url: string | undefined): EffectivePolicy {
  if (url === undefined || policy.registryConfig.hasStoreFor(image)) return policy;
  return { ...policy, registryConfig: policy.registryConfig.withLookaside(image.name, url) };
}
