import { LRUCache } from 'lru-cache';
import type { EffectivePolicy } from '../../policy/in-force/policy-set.ts';
import { outsideTrustId, type Tools } from '../target.ts';

interface Version {
  readonly policyId: string;
  readonly trustId: string;
  readonly number: number;
}

/**
 * Numbers the versions of each policy, for cache keys. An edit, a new KMS key or a new Sigstore root gives a new
 * number. So does reverting an edit, to force a new verification. An allow that was cached before the edit is older
 * than the receipts (stored allows) written under the edit, so its receipt could not replace those, which are now
 * invalid.
 */
export class PolicyVersions {
  readonly #ofPolicy = new WeakMap<EffectivePolicy, Version>();
  /** A policy that is loaded again with no change keeps its version number, so its cached verdicts stay valid. */
  readonly #latestByName = new LRUCache<string, Version>({ max: 16_384 });
  #count = 0;

  numberOf(policy: EffectivePolicy, tools: Tools): number {
    const trustId = outsideTrustId(tools, policy);
    const known = this.#ofPolicy.get(policy);
    if (known?.trustId === trustId) return known.number;

    const latest = this.#latestByName.get(policy.name);
    const isUnchanged = latest?.policyId === policy.id && latest.trustId === trustId;
    const version = isUnchanged ? latest : { policyId: policy.id, trustId, number: ++this.#count };
    this.#ofPolicy.set(policy, version);
    this.#latestByName.set(policy.name, version);
    return version.number;
  }
}
