import type { Keychain } from '../image/keychain.ts';
import type { Endpoint, Reference } from '../image/reference.ts';
import type { BoundPolicy } from '../policy/policy-set.ts';
import type { Scope } from '../policy/policy.ts';
import type { Location, RegistryClient } from '../registry/client.ts';
import type { CacheStats, LoadingCache } from '../support/loading-cache.ts';
import { Backlog } from './backlog.ts';
import { type CacheSettings, createTagCache, createVerdictCache, DEFAULT_CACHE_SETTINGS } from './caches.ts';
import { type ImageVerdict, toImageVerdict } from './image-verdict.ts';
import { Judgement } from './judgement.ts';
import type { PublicRoot } from './public-root.ts';
import type { Requested } from './requirements/reference-rules.ts';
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

export interface DigestQuestion extends Requested {
  readonly scope: Scope;
  readonly digest: string;
  /** Known if a tag was resolved. */
  readonly endpoint?: Endpoint | undefined;
}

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
  resolveTag(asker: Asker, reference: Reference, mayBeStale: boolean): Location | Promise<Location> {
    const { bound, keychain, namespace, patienceMs } = asker;
    const key = flatKey(bound.access.id, keychain.id, reference.name, reference.tag);
    const locate = (): Promise<Location> => this.locate(asker, reference);
    return this.#tags.get(
      key,
      () => this.backlog.run(reference.host, namespace, locate),
      mayBeStale ? patienceMs : undefined,
    );
  }

  judge(asker: Asker, question: DigestQuestion): ImageVerdict | Promise<ImageVerdict> {
    const load = (): Promise<ImageVerdict> =>
      this.backlog.run(question.reference.host, asker.namespace, () => this.#judgeAfresh(asker, question));
    return this.#verdicts.get(this.#verdictKey(asker, question), load, asker.patienceMs);
  }

  async indexLists({ bound, keychain }: Asker, { digest, endpoint }: Location, member: string): Promise<boolean> {
    const manifest = await this.#options.registry.open({ access: bound.access, keychain }, endpoint).manifest(digest);
    return manifest.kind === 'index' && manifest.entries.some((entry) => entry.digest === member);
  }

  locate({ bound, keychain }: Asker, reference: Reference): Promise<Location> {
    return this.#options.registry.locate({ access: bound.access, keychain }, reference);
  }

  hasAllowed(asker: Asker, question: DigestQuestion): boolean {
    return this.#verdicts.peek(this.#verdictKey(asker, question))?.verdict === 'allow';
  }

  /** Everything that a verdict depends on, so that a change to any of it applies to the very next request. */
  #verdictKey({ bound, keychain }: Asker, { reference, digest, writtenWithDigest }: DigestQuestion): string {
    const root = bound.policy.usesPublicRoot ? this.#options.publicRoot.current.id : '';
    const spelling = writtenWithDigest && bound.policy.readsSpelling ? '@' : '';
    return flatKey(bound.id, root, keychain.id, reference.name, reference.tag, spelling, digest);
  }

  async #judgeAfresh({ bound, keychain }: Asker, question: DigestQuestion): Promise<ImageVerdict> {
    const { registry, executor, publicRoot } = this.#options;
    const { policy, access } = bound;
    const { reference, writtenWithDigest, digest, scope } = question;
    const caller = { access, keychain };
    const steps: string[] | undefined = this.#options.explain ? [] : undefined;
    const endpoint =
      question.endpoint ?? (await registry.locate(caller, { ...reference, tag: undefined, digest })).endpoint;
    if (endpoint.name !== reference.name) steps?.push(`served by ${endpoint.name}`);
    const context = {
      reference,
      writtenWithDigest,
      registry,
      repository: registry.open(caller, endpoint),
      executor,
      publicRoot: policy.usesPublicRoot ? publicRoot.current : undefined,
      explain: steps && ((step: string): void => void steps.push(step)),
    };
    const outcome = await new Judgement(policy, context, digest).run(scope);
    if (outcome.verdict === 'error') throw outcome;
    const { label } = policy.scopes.digests.get(reference.name)?.get(digest) ?? scope;
    return { ...toImageVerdict(outcome, label, digest), steps };
  }
}

/** `join` gives one flat string, where `+` would keep all its parts alive in the cache. */
function flatKey(...parts: (string | undefined)[]): string {
  return parts.join(' ');
}
