import type { Keychain } from '../image/keychain.ts';
import { parseImage } from '../image/reference.ts';
import { deny, toUndecided, Undecided } from '../image/verdict.ts';
import type { Binding, BoundPolicy } from '../policy/policy-set.ts';
import { isExemptFromPin } from '../policy/scopes.ts';
import { InputError } from '../support/errors.ts';
import { andThen, type Eventually, orElse } from '../support/eventually.ts';
import type { CacheStats } from '../support/loading-cache.ts';
import { within } from '../support/timing.ts';
import { type Asker, DigestVerifier, type VerifierOptions } from './digest-verifier.ts';
import { type ImageVerdict, refused } from './image-verdict.ts';
import { exceptionsFor, firstBrokenRule, waiver, waivesSomeDigestOf } from './outright.ts';
import { type Reading, ReadingCache } from './readings.ts';

export interface VerifyContext {
  readonly namespace?: string | undefined;
  /** Called only if a registry has to be asked. */
  readonly keychain: () => Eventually<Keychain>;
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
  readonly #readings = new ReadingCache();

  constructor(options: VerifierOptions) {
    this.#digests = new DigestVerifier(options);
  }

  get cacheStats(): Record<string, CacheStats> {
    return this.#digests.cacheStats;
  }

  get backlog(): number {
    return this.#digests.backlog.size;
  }

  /** Never throws or rejects: whatever goes wrong is an `error` verdict. */
  verify(image: string, binding: Binding, context: VerifyContext): Eventually<ImageVerdict> {
    if (!binding.access) {
      const { name, problem } = binding.policy;
      return refused(deny('no-policy', 'rule', name ? `the policy is invalid: ${problem}` : problem));
    }
    return orElse(
      () => this.#judgeImage({ bound: binding, context }, image),
      (error) => refused(toUndecided(error)),
    );
  }

  /** Like `verify`, with a deadline. Missing it is an outage only if the image's registry is to blame. */
  verifyWithin(timeoutMs: number, image: string, binding: Binding, context: VerifyContext): Eventually<ImageVerdict> {
    const verdict = this.verify(image, binding, context);
    if (!(verdict instanceof Promise) || !binding.access) return verdict;
    const startedAt = Date.now();
    return within(verdict, timeoutMs, () => {
      const readings = this.#readings.read(image, binding, context.runningDigest);
      const pulled = readings.byDigest ? readings.byDigest : readings.byTag;
      const outage = this.#digests.hasStalled(binding, pulled.reference.host, startedAt);
      const late = new Undecided('timeout', `no verdict within ${(timeoutMs / 1000).toFixed(1)} s`, { outage });
      return unwaivableIfRejected(refused(late), pulled);
    });
  }

  /** The denial that a reference gets by its spelling alone, if any. It asks no registry. */
  outrightDenial(image: string, bound: BoundPolicy, namespace: string): ImageVerdict | undefined {
    const { byTag, byDigest } = this.#readings.read(image, bound, undefined);
    const exceptions = exceptionsFor(bound.policy, namespace);
    const verdicts = [byDigest, byTag].flatMap((reading) =>
      reading ? [waiver(exceptions, reading.reference) ?? reading.outright] : [],
    );
    return verdicts.every((verdict) => verdict?.verdict === 'deny') ? verdicts[0] : undefined;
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
      const reference = parseImage(image);
      const location = await this.#digests.locate(asker, reference);
      return location.digest !== member && (await this.#digests.indexLists(asker, reference, location, member))
        ? location.digest
        : undefined;
    } catch {
      return undefined;
    }
  }

  #judgeImage(job: Job, image: string): Eventually<ImageVerdict> {
    const { runningDigest } = job.context;
    let readings;
    try {
      readings = this.#readings.read(image, job.bound, runningDigest);
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      return refused(deny('invalid-reference', 'rule', error.message));
    }
    if (!readings.byDigest) {
      const { byTag } = readings;
      return andThen(this.#judge(job, byTag, runningDigest), (verdict) => this.#orWaivedByDigest(job, byTag, verdict));
    }
    const { byTag, byDigest, digest } = readings;
    return byTag ? this.#judgeBothWays(job, byTag, byDigest, digest) : this.#judge(job, byDigest, digest);
  }

  /** An exception for one digest holds when that digest is reached by tag, as a digest scope does. */
  #orWaivedByDigest(job: Job, byTag: Reading, verdict: ImageVerdict): Eventually<ImageVerdict> {
    if (verdict.verdict === 'allow') return verdict;
    const exceptions = exceptionsFor(job.bound.policy, job.context.namespace);
    if (!waivesSomeDigestOf(exceptions, byTag.reference)) return verdict;
    return andThen(verdict.digest ?? job.context.runningDigest ?? this.#tagDigest(job, byTag, false), (digest) =>
      typeof digest === 'string'
        ? (waiver(exceptions, { ...byTag.reference, tag: undefined, digest }) ?? verdict)
        : verdict,
    );
  }

  /** `repo:tag@digest` passes by its digest or through its tag. */
  #judgeBothWays(job: Job, byTag: Reading, byDigest: Reading, digest: string): Eventually<ImageVerdict> {
    const throughTag = (): Eventually<ImageVerdict | undefined> => this.#judgeThroughTag(job, byTag, digest);
    const digestFirst = (second: typeof throughTag): Eventually<ImageVerdict> =>
      andThen(this.#judge(job, byDigest, digest), (verdict) =>
        verdict.verdict === 'allow'
          ? verdict
          : andThen(second(), (other) =>
              other && (other.verdict === 'allow' || verdict.verdict === 'deny')
                ? unwaivableIfRejected(other, byDigest)
                : verdict,
            ),
      );
    if (byTag.outright ?? byDigest.outright) return digestFirst(throughTag);
    // After /mutate the tag's verdict is at hand, and the digest's would be a second verification.
    return andThen(askerFor(job), (asker) => {
      if (this.#digests.hasAllowed(asker, byDigest, digest) || !this.#digests.hasAllowed(asker, byTag, digest))
        return digestFirst(throughTag);
      return andThen(throughTag(), (early) => (early?.verdict === 'allow' ? early : digestFirst(() => early)));
    });
  }

  /** The runtime ignores the tag, so it may speak for the digest only while it really leads there. */
  #judgeThroughTag(job: Job, byTag: Reading, digest: string): Eventually<ImageVerdict | undefined> {
    return andThen(this.#judge(job, byTag, digest), (verdict) => {
      if (verdict.verdict === 'deny') return undefined;
      // What runs was verified under this tag, wherever the tag has moved since.
      if (job.context.runningDigest !== undefined && verdict.digest === digest) return verdict;
      return andThen(this.#tagDigest(job, byTag, true), (current) => {
        if (current instanceof Undecided)
          return current.code === 'image-not-found' ? undefined : refused(current, verdict.scope, digest);
        if (current !== digest) return undefined;
        return verdict.digest === digest ? verdict : { ...verdict, digest };
      });
    });
  }

  /** Judges one reading of the reference: at `knownDigest`, or else at the digest that its tag leads to. */
  #judge(job: Job, reading: Reading, knownDigest: string | undefined): Eventually<ImageVerdict> {
    const { bound, context } = job;
    const settled = waiver(exceptionsFor(bound.policy, context.namespace), reading.reference) ?? reading.outright;
    if (settled) return settled;
    let digest = knownDigest;
    const ask = (asker: Asker): Eventually<ImageVerdict> => {
      if (digest !== undefined) return this.#digests.judge(asker, reading, { digest });
      return andThen(this.#digests.resolveTag(asker, reading, willBePinned(job, reading)), (location) => {
        digest = location.digest;
        return this.#digests.judge(asker, reading, location);
      });
    };
    return orElse(
      () => andThen(askerFor(job), ask),
      (error) => unwaivableIfRejected(refused(toUndecided(error), reading.scope.label, digest), reading),
    );
  }

  #tagDigest(job: Job, byTag: Reading, mayBeStale: boolean): Eventually<string | Undecided> {
    const resolve = (asker: Asker): Eventually<string> =>
      andThen(this.#digests.resolveTag(asker, byTag, mayBeStale), ({ digest }) => digest);
    return orElse<string | Undecided>(() => andThen(askerFor(job), resolve), toUndecided);
  }
}

/** An outage must not admit a rejected image merely because a tag or a digest scope might have saved it. */
function unwaivableIfRejected(verdict: ImageVerdict, reading: Reading): ImageVerdict {
  if (!verdict.outage) return verdict;
  const isRejected = reading.outright?.verdict === 'deny' || firstBrokenRule(reading.scope, reading) !== undefined;
  return isRejected ? { ...verdict, outage: false } : verdict;
}

function willBePinned({ bound, context }: Job, { reference }: Reading): boolean {
  return context.pins === true && !isExemptFromPin(bound.policy, reference, context.namespace);
}

function askerFor({ bound, context }: Job): Eventually<Asker> {
  const { namespace, patienceMs = DEFAULT_PATIENCE_MS } = context;
  return andThen(context.keychain(), (keychain) => ({ bound, keychain, namespace, patienceMs }));
}
