import type { LoadingCache } from '../../concurrency/loading-cache.ts';
import type { Reference } from '../../image/reference.ts';
import {
  type Allow,
  allow,
  type Denial,
  isOutage,
  toError,
  toUndecided,
  type Undecided,
  type Verdict,
} from '../../image/verdict.ts';
import type { Location } from '../../registry/client.ts';
import { contentId } from '../../support/bytes.ts';
import { interner } from '../../support/intern.ts';
import { callerOf, isPinned, isWrittenWithDigest, type Query } from '../query.ts';
import { verifyDigest } from '../rules/digest.ts';
import type { RegistrySteps } from '../rules/image.ts';
import { outsideTrustId, type Tools } from '../target.ts';
import type { StepCaches } from './step-caches.ts';

const DEFAULT_PATIENCE_MS = 2000;
const sharedText = interner<string>((text) => text);

/** Answers one query's registry steps through the caches. Each key holds all that its answer depends on. */
export class CachedSteps implements RegistrySteps {
  /** Until when the same query is sure to get the same answers. */
  steadyUntil = Infinity;
  /** Set once an answer has depended on the logins. */
  keychainId: string | undefined;
  /** Set once a step has failed with something other than an outage. */
  hasOtherError = false;
  readonly #query: Query;
  readonly #caches: StepCaches;
  readonly #tools: Tools;

  constructor(query: Query, caches: StepCaches, tools: Tools) {
    this.#query = query;
    this.#caches = caches;
    this.#tools = tools;
  }

  async resolveTag(reference: Reference): Promise<Location | Undecided> {
    return this.#through(this.#caches.tags, reference, {
      keyParts: [this.#query.policy.registryConfig.id, reference.name, reference.tag ?? ''],
      mayBeStale: isPinned(this.#query, reference),
      load: async () => this.#tools.registry.locate(await callerOf(this.#query, reference), reference),
    });
  }

  async verifyDigest(reference: Reference, found: Location | { digest: string }): Promise<Verdict> {
    return this.#through(this.#caches.verdicts, reference, {
      keyParts: this.#verdictKeyParts(reference, found.digest),
      mayBeStale: true,
      load: async () => toStored(await verifyDigest(this.#query, reference, found, this.#tools)),
    });
  }

  /** Whether an allow is held, fresh or stale. It asks no registry. */
  async holdsAllow(reference: Reference, digest: string): Promise<boolean> {
    const key = await this.#keyOf(this.#verdictKeyParts(reference, digest));
    return this.#caches.verdicts.peek(key)?.verdict === 'allow';
  }

  #verdictKeyParts({ name, tag = '' }: Reference, digest: string): string[] {
    const { policy } = this.#query;
    const spelling = policy.usesPinnedByDigest && isWrittenWithDigest(this.#query) ? '@' : '';
    return [policy.id, outsideTrustId(this.#tools, policy), name, tag, spelling, digest];
  }

  async #keyOf(parts: readonly string[]): Promise<string> {
    this.keychainId = (await this.#query.keychain()).id;
    return contentId(this.keychainId, ...parts);
  }

  async #through<T>(
    cache: LoadingCache<T>,
    { host }: Reference,
    { keyParts, mayBeStale, load }: { keyParts: readonly string[]; mayBeStale: boolean; load: () => Promise<T> },
  ): Promise<T | Undecided> {
    const { namespace, patienceMs = DEFAULT_PATIENCE_MS } = this.#query;
    try {
      const key = await this.#keyOf(keyParts);
      const value = await cache.get(
        key,
        () => this.#caches.backlog.run(host, namespace, load),
        mayBeStale ? { staleAfterMs: patienceMs } : undefined,
      );
      this.steadyUntil = Math.min(this.steadyUntil, cache.steadyUntil(key));
      return value;
    } catch (error) {
      this.steadyUntil = 0;
      this.hasOtherError ||= !isOutage(error);
      return toUndecided(error);
    }
  }
}

/** An error is thrown, so that it is not kept. An allow sheds its lists of signers, since tens of thousands are kept. */
function toStored(verdict: Verdict): Allow | Denial {
  if (verdict.verdict === 'error') throw toError(verdict);
  if (verdict.verdict === 'deny') return verdict;
  const { reason, validUntil, scope, digest, steps, readsClock } = verdict;
  return { ...allow(sharedText(reason), validUntil), scope, digest, steps, readsClock };
}
