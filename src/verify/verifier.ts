import type { Keychain } from '../image/keychain.ts';
import { parseImage, type Reference } from '../image/reference.ts';
import { deny, toUndecided } from '../image/verdict.ts';
import type { Binding, BoundPolicy } from '../policy/policy-set.ts';
import { findScope } from '../policy/scopes.ts';
import { messageOf } from '../support/errors.ts';
import type { CacheStats } from '../support/loading-cache.ts';
import { type Asker, DigestVerifier, type VerifierOptions } from './digest-verifier.ts';
import { type ImageVerdict, refused } from './image-verdict.ts';
import { exceptionsFor, outrightVerdict, waiver, waivesSomeDigestOf } from './outright.ts';
import type { Requested } from './requirements/reference-rules.ts';

export interface VerifyContext {
  readonly namespace?: string | undefined;
  /** Called only if a registry has to be asked. */
  readonly keychain: () => Keychain | Promise<Keychain>;
  readonly patienceMs?: number;
  /** Whether an image by tag will be pinned to the digest that was verified. */
  readonly pins?: boolean;
  /** Judge this digest in place of the one that the reference leads to now. */
  readonly runningDigest?: string | undefined;
}

interface Job {
  readonly bound: BoundPolicy;
  readonly context: VerifyContext;
}

const DEFAULT_PATIENCE_MS = 2000;

/** Judges one image under one policy. */
export class Verifier {
  readonly #digests: DigestVerifier;

  constructor(options: VerifierOptions) {
    this.#digests = new DigestVerifier(options);
  }

  get cacheStats(): Record<string, CacheStats> {
    return this.#digests.cacheStats;
  }

  get backlog(): number {
    return this.#digests.backlog.size;
  }

  /** Never rejects: whatever goes wrong is an `error` verdict. */
  async verify(image: string, binding: Binding, context: VerifyContext): Promise<ImageVerdict> {
    if (!binding.access) {
      const { name, problem } = binding.policy;
      return refused(deny('no-policy', 'rule', name ? `the policy is invalid: ${problem}` : problem));
    }
    let written: Reference;
    try {
      written = parseImage(image);
    } catch (error) {
      return refused(deny('invalid-reference', 'rule', messageOf(error)));
    }
    const job = { bound: binding, context };
    const { tag, digest } = written;
    try {
      if (digest === undefined) return await this.#judgeTag(job, written);
      const actual = context.runningDigest ?? digest;
      if (tag !== undefined) return await this.#judgeTagAndDigest(job, written, actual);
      return await this.#judge(job, { reference: { ...written, digest: actual }, writtenWithDigest: true }, actual);
    } catch (error) {
      return refused(toUndecided(error));
    }
  }

  /** The index that `image` names, if it lists `member`. Some runtimes report a platform image's digest, not the index's. */
  async enclosingIndex(
    image: string,
    member: string,
    bound: BoundPolicy,
    context: VerifyContext,
  ): Promise<string | undefined> {
    try {
      const asker = await askerFor({ bound, context });
      const location = await this.#digests.locate(asker, parseImage(image));
      return location.digest !== member && (await this.#digests.indexLists(asker, location, member))
        ? location.digest
        : undefined;
    } catch {
      return undefined;
    }
  }

  async #judgeTag(job: Job, reference: Reference): Promise<ImageVerdict> {
    const { bound, context } = job;
    const verdict = await this.#judge(job, { reference, writtenWithDigest: false }, context.runningDigest);
    if (verdict.verdict === 'allow') return verdict;
    // An exception for one digest holds when that digest is reached by tag, as a digest scope does.
    const exceptions = exceptionsFor(bound.policy, context.namespace);
    if (!waivesSomeDigestOf(exceptions, reference)) return verdict;
    const digest = verdict.digest ?? (await this.#tagDigest(job, reference, false).catch(() => undefined));
    return (digest === undefined ? undefined : waiver(exceptions, { ...reference, tag: undefined, digest })) ?? verdict;
  }

  /** The runtime ignores the tag, so it may speak for the digest only while it really leads there. */
  async #judgeTagAndDigest(job: Job, written: Reference, digest: string): Promise<ImageVerdict> {
    const byTag = { reference: { ...written, digest: undefined }, writtenWithDigest: true };
    const byDigest = { reference: { ...written, tag: undefined, digest }, writtenWithDigest: true };
    const throughTag = async (): Promise<ImageVerdict | undefined> => {
      const verdict = await this.#judge(job, byTag, digest);
      if (verdict.verdict === 'deny') return undefined;
      const current = await this.#tagDigest(job, byTag.reference, true).catch(toUndecided);
      if (typeof current === 'string') return current === digest ? { ...verdict, digest } : undefined;
      return current.code === 'image-not-found' ? undefined : refused(current, verdict.scope, digest);
    };
    // After /mutate the tag's verdict is at hand, and the digest's would be a second verification.
    const triedTagFirst = await this.#isKnownGood(job, byTag, digest);
    const early = triedTagFirst ? await throughTag() : undefined;
    if (early?.verdict === 'allow') return early;
    const verdict = await this.#judge(job, byDigest, digest);
    if (verdict.verdict === 'allow') return verdict;
    const late = triedTagFirst ? early : await throughTag();
    return late && (late.verdict === 'allow' || verdict.verdict === 'deny') ? late : verdict;
  }

  async #isKnownGood(job: Job, requested: Requested, digest: string): Promise<boolean> {
    const scope = findScope(job.bound.policy.scopes, requested.reference);
    if (outrightVerdict(job.bound.policy, scope, requested)) return false;
    return this.#digests.hasAllowed(await askerFor(job), { ...requested, scope, digest });
  }

  /** Judges one reading of the reference: at `knownDigest`, or else at the digest that its tag leads to. */
  async #judge(job: Job, requested: Requested, knownDigest: string | undefined): Promise<ImageVerdict> {
    const { bound, context } = job;
    const { reference, writtenWithDigest } = requested;
    const scope = findScope(bound.policy.scopes, reference);
    const settled =
      waiver(exceptionsFor(bound.policy, context.namespace), reference) ??
      outrightVerdict(bound.policy, scope, requested);
    if (settled) return settled;
    let digest = knownDigest;
    try {
      const asker = await askerFor(job);
      if (digest !== undefined)
        return await this.#digests.judge(asker, { reference, writtenWithDigest, scope, digest });
      const location = await this.#digests.resolveTag(asker, reference, context.pins ?? false);
      digest = location.digest;
      return await this.#digests.judge(asker, {
        reference,
        writtenWithDigest,
        scope,
        digest,
        endpoint: location.endpoint,
      });
    } catch (error) {
      return refused(toUndecided(error), scope.label, digest);
    }
  }

  async #tagDigest(job: Job, reference: Reference, mayBeStale: boolean): Promise<string> {
    return (
      job.context.runningDigest ?? (await this.#digests.resolveTag(await askerFor(job), reference, mayBeStale)).digest
    );
  }
}

async function askerFor({ bound, context }: Job): Promise<Asker> {
  const { namespace, patienceMs = DEFAULT_PATIENCE_MS } = context;
  return { bound, keychain: await context.keychain(), namespace, patienceMs };
}
