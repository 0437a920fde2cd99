import type { Keychain } from '../image/keychain.ts';
import type { Reference } from '../image/reference.ts';
import type { BoundPolicy } from '../policy/policy-set.ts';
import type { Caller } from '../registry/access.ts';
import type { Location, RegistryClient } from '../registry/client.ts';
import { contentId } from '../support/bytes.ts';
import type { Eventually } from '../support/eventually.ts';
import type { CacheStats, LoadingCache } from '../support/loading-cache.ts';
import { Backlog } from './backlog.ts';
import { type CacheSettings, createTagCache, createVerdictCache, DEFAULT_CACHE_SETTINGS } from './caches.ts';
import { type ImageVerdict, refused, toImageVerdict } from './image-verdict.ts';
import { Judgement } from './judgement.ts';
import { firstBrokenRule } from './outright.ts';
import type { PublicRoot } from './public-root.ts';
import type { CacheKeys, Reading } from './readings.ts';
import type { Executor } from './workers/executor.ts';

export interface VerifierOptions {
  readonly registry: RegistryClient;
  readonly executor: Executor;
  readonly publicRoot: PublicRoot;
  readonly cache?: Partial<CacheSettings>;
  /** Record each step in the verdict. */
  readonly explain?: boolean;
}

/** Who asks, under which policy. */
export interface Asker {
  readonly bound: BoundPolicy;
  readonly keychain: Keychain;
  readonly namespace: string | undefined;
  /** How long to wait for a registry before a stale answer stands in. */
  readonly patienceMs: number;
}

/** The endpoint is known if a tag was resolved. */
type Target = Location | { readonly digest: string; readonly endpoint?: undefined };

/** The two steps that need a registry, tag to digest and digest to verdict, each behind its cache. Errors are thrown. */
export class DigestVerifier {
  readonly #options: VerifierOptions;
  readonly #tags: LoadingCache<Location>;
  readonly #verdicts: LoadingCache<ImageVerdict>;
  readonly backlog = new Backlog();

  constructor(options: VerifierOptions) {
    const settings = { ...DEFAULT_CACHE_SETTINGS, ...options.cache };
    this.#options = options;
    this.#tags = createTagCache(settings);
    this.#verdicts = createVerdictCache(settings);
  }

  get cacheStats(): Record<string, CacheStats> {
    return { tags: this.#tags.stats, verdicts: this.#verdicts.stats, ...this.#options.registry.cacheStats };
  }

  /** A stale answer is safe only where the pod ends up naming the digest. */
  resolveTag(asker: Asker, reading: Reading, mayBeStale: boolean): Eventually<Location> {
    const { reference } = reading;
    const load = (): Promise<Location> =>
      this.backlog.run(reference.host, asker.namespace, () => this.locate(asker, reference));
    return this.#tags.get(keysOf(asker, reading).tag, load, mayBeStale ? asker.patienceMs : undefined);
  }

  judge(asker: Asker, reading: Reading, target: Target): Eventually<ImageVerdict> {
    const load = (): Promise<ImageVerdict> =>
      this.backlog.run(reading.reference.host, asker.namespace, () => this.#judgeAfresh(asker, reading, target));
    return this.#verdicts.get(this.#verdictKey(asker, reading, target.digest), load, asker.patienceMs);
  }

  hasAllowed(asker: Asker, reading: Reading, digest: string): boolean {
    return this.#verdicts.peek(this.#verdictKey(asker, reading, digest))?.verdict === 'allow';
  }

  locate(asker: Asker, reference: Reference): Promise<Location> {
    return this.#options.registry.locate(callerFor(asker, reference), reference);
  }

  async indexLists(
    asker: Asker,
    reference: Reference,
    { digest, endpoint }: Location,
    member: string,
  ): Promise<boolean> {
    const manifest = await this.#options.registry.open(callerFor(asker, reference), endpoint).manifest(digest);
    return manifest.kind === 'index' && manifest.entries.some((entry) => entry.digest === member);
  }

  hasStalled({ access }: BoundPolicy, imageHost: string, since: number): boolean {
    return this.#options.registry.hasStalled({ access, imageHost }, since);
  }

  /** Everything that a verdict depends on, so that a change to any of it applies to the very next request. */
  #verdictKey(asker: Asker, reading: Reading, digest: string): string {
    const { bound, keychain } = asker;
    const keys = keysOf(asker, reading);
    const rootId = bound.policy.usesPublicRoot ? this.#options.publicRoot.current.id : '';
    if (keys.verdict?.digest !== digest || keys.verdict.rootId !== rootId) {
      const { name, tag = '' } = reading.reference;
      const spelling = reading.writtenWithDigest && bound.policy.readsSpelling ? '@' : '';
      keys.verdict = { digest, rootId, key: contentId(bound.id, rootId, keychain.id, name, tag, spelling, digest) };
    }
    return keys.verdict.key;
  }

  async #judgeAfresh(asker: Asker, reading: Reading, target: Target): Promise<ImageVerdict> {
    const { registry, executor, publicRoot } = this.#options;
    const { policy } = asker.bound;
    const { reference, writtenWithDigest, scope } = reading;
    const { digest } = target;
    const own = policy.scopes.digests.get(reference.name)?.get(digest);
    const { label } = own ?? scope;
    // A ban needs no registry, so no outage can turn it into an error.
    const ban = own && firstBrokenRule(own, reading);
    if (ban) return refused(ban, label, digest);
    const caller = callerFor(asker, reference);
    const steps: string[] | undefined = this.#options.explain ? [] : undefined;
    const { endpoint, isSingleImage } = target.endpoint
      ? target
      : await registry.locate(caller, { ...reference, tag: undefined, digest });
    if (endpoint.name !== reference.name) steps?.push(`served by ${endpoint.name}`);
    const context = {
      reference,
      writtenWithDigest,
      isSingleImage,
      registry,
      repository: registry.open(caller, endpoint),
      executor,
      publicRoot: policy.usesPublicRoot ? publicRoot.current : undefined,
      explain: steps && ((step: string): void => void steps.push(step)),
    };
    const outcome = await new Judgement(policy, context, digest).run(scope);
    if (outcome.verdict === 'error') throw outcome;
    const verdict = toImageVerdict(outcome, label, digest);
    return steps ? { ...verdict, steps } : verdict;
  }
}

function callerFor({ bound, keychain, namespace = '' }: Asker, { host }: Reference): Caller {
  return { access: bound.access, keychain, imageHost: host, lane: namespace };
}

function keysOf({ bound, keychain }: Asker, reading: Reading): CacheKeys {
  if (reading.keys?.keychainId !== keychain.id) {
    const { name, tag = '' } = reading.reference;
    reading.keys = { keychainId: keychain.id, tag: contentId(bound.access.id, keychain.id, name, tag) };
  }
  return reading.keys;
}
