import type { LoadingCache } from '../../concurrency/loading-cache.ts';
import { within } from '../../concurrency/timing.ts';
import { formatReference, type Reference } from '../../image/reference.ts';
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
import type { Receipt } from '../../receipts/receipt.ts';
import type { Location } from '../../registry/client.ts';
import { contentId } from '../../support/bytes.ts';
import { interner } from '../../support/intern.ts';
import { callerOf, isPinned, isWrittenWithDigest, type Query } from '../query.ts';
import { verifyDigest } from '../rules/digest.ts';
import type { RegistrySteps } from '../rules/image.ts';
import { outsideTrustId, type Tools } from '../target.ts';
import { QueryReceipts, type Verified } from './receipts.ts';
import { keepsStale, type StepCaches } from './step-caches.ts';

const DEFAULT_PATIENCE_MS = 2000;
const sharedText = interner<string>((text) => text);

interface Step<T, FromReceipt> {
  readonly keyParts: readonly string[];
  readonly mayBeStale: boolean;
  readonly load: () => Promise<T>;
  /** What a receipt says, for when the cache holds nothing. */
  readonly fromReceipt: () => Answer<FromReceipt> | undefined;
  /** Sees the cache's answer, even one that comes after a receipt has stood in. */
  readonly follow?: (loading: Promise<Answer<FromReceipt>>) => void;
}

interface Answer<T> {
  readonly value: T;
  /** When the registry said so. */
  readonly seenAt: number;
  readonly source: 'registry' | 'stale entry' | 'receipt';
}

type Found = Location | { digest: string };

/** Answers one query's registry steps through the caches and the receipts. Each key holds all that its answer depends on. */
export class CachedSteps implements RegistrySteps {
  /** Until when the same query is sure to get the same answers. */
  steadyUntil = Infinity;
  /** Set once an answer has depended on the logins. */
  keychainId: string | undefined;
  /** Set once a step has failed with something other than an outage. */
  hasOtherError = false;
  /** Set once a stale entry or a receipt has stood in: when the oldest of them was last borne out. */
  staleSince: number | undefined;
  readonly #query: Query;
  readonly #caches: StepCaches;
  readonly #tools: Tools;
  readonly #receipts: QueryReceipts | undefined;
  readonly #allows: Verified[] = [];
  /** By `repo:tag`. */
  readonly #tags = new Map<string, Answer<Found>>();

  constructor(query: Query, caches: StepCaches, tools: Tools) {
    this.#query = query;
    this.#caches = caches;
    this.#tools = tools;
    this.#receipts = caches.ledger && new QueryReceipts(caches.ledger, query, tools);
  }

  async resolveTag(reference: Reference): Promise<Found | Undecided> {
    const answer = await this.#through<Location, Found>(this.#caches.tags, reference, {
      keyParts: [this.#query.policy.registryConfig.id, reference.name, reference.tag ?? ''],
      mayBeStale: isPinned(this.#query, reference),
      load: async () => this.#tools.registry.locate(await callerOf(this.#query, reference), reference),
      fromReceipt: () => answerOf(this.#receipts?.find(reference), ({ digest }) => ({ digest })),
      follow: (loading) => void this.#noteTag(reference, loading),
    });
    if ('verdict' in answer) return answer;
    this.#tags.set(formatReference(reference), answer);
    return answer.value;
  }

  async verifyDigest(reference: Reference, found: Found): Promise<Verdict> {
    const { digest } = found;
    const answer = await this.#through<Allow | Denial>(this.#caches.verdicts, reference, {
      keyParts: this.#verdictKeyParts(reference, digest),
      mayBeStale: true,
      load: async () => {
        const verdict = toStored(await verifyDigest(this.#query, reference, found, this.#tools));
        // Here, since the load may end in the background, after a receipt has stood in.
        if (verdict.verdict === 'deny') this.#receipts?.noteDenial(reference, digest, verdict, Date.now());
        return verdict;
      },
      fromReceipt: () =>
        answerOf(this.#receipts?.find(reference, digest), ({ validUntil }) => ({
          ...allow('a receipt stands in', validUntil),
          digest,
        })),
    });
    if ('verdict' in answer) return answer;
    const { value: verdict, seenAt, source } = answer;
    if (verdict.verdict === 'allow' && source !== 'receipt')
      this.#allows.push({
        reference,
        digest,
        verdict,
        seenAt,
        isSingleImage: 'endpoint' in found && found.isSingleImage,
      });
    return verdict;
  }

  /** Whether an allow is held: fresh, stale or as a receipt that may stand in. It asks no registry. */
  async holdsAllow(reference: Reference, digest: string): Promise<boolean> {
    const held = this.#caches.verdicts.peek(await this.#keyOf(this.#verdictKeyParts(reference, digest)));
    if (held) return held.verdict === 'allow';
    return this.#caches.standsIn && this.#receipts?.find(reference, digest) !== undefined;
  }

  /** An allow under a tag gets a receipt only if the tag was seen to lead to that digest. */
  async writeReceipts(): Promise<void> {
    for (const verified of this.#allows) {
      const tag = this.#tags.get(formatReference(verified.reference));
      if (verified.reference.tag !== undefined && tag?.value.digest !== verified.digest) continue;
      await this.#receipts?.write({ ...verified, seenAt: Math.min(verified.seenAt, tag?.seenAt ?? Infinity) });
    }
  }

  async #noteTag(reference: Reference, loading: Promise<Answer<Found>>): Promise<void> {
    try {
      const { value, seenAt, source } = await loading;
      if (source === 'registry') this.#receipts?.noteTag(reference, value.digest, seenAt);
    } catch (error) {
      if (toUndecided(error).code === 'image-not-found') this.#receipts?.noteTag(reference, undefined, Date.now());
    }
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

  async #through<T extends Either, Either extends { readonly digest?: string | undefined } = T>(
    cache: LoadingCache<T>,
    reference: Reference,
    step: Step<T, Either>,
  ): Promise<Answer<Either> | Undecided> {
    const { namespace, patienceMs = DEFAULT_PATIENCE_MS } = this.#query;
    const mayBeStale = step.mayBeStale && this.#caches.standsIn;
    try {
      const key = await this.#keyOf(step.keyParts);
      const startedAt = Date.now();
      const load = (): Promise<T> => this.#caches.backlog.run(reference.host, namespace, step.load);
      const loading = cache
        .get(key, load, mayBeStale ? { staleAfterMs: patienceMs } : undefined)
        .then((value): Answer<Either> => {
          const { loadedAt = startedAt, isStale = false } = cache.ageOf(key, value) ?? {};
          return { value, seenAt: loadedAt, source: isStale ? 'stale entry' : 'registry' };
        });
      step.follow?.(loading);
      const answer = await (mayBeStale && this.#receipts ? orReceipt(loading, patienceMs, step.fromReceipt) : loading);
      const { value, seenAt, source } = answer;
      if (source === 'stale entry' && this.#receipts?.isSuperseded(reference, value.digest ?? '', seenAt)) {
        cache.delete(key);
        return await this.#through(cache, reference, step);
      }
      if (source !== 'registry') this.staleSince = Math.min(this.staleSince ?? Infinity, seenAt);
      this.steadyUntil = Math.min(this.steadyUntil, source === 'registry' ? cache.steadyUntil(key) : 0);
      return answer;
    } catch (error) {
      this.steadyUntil = 0;
      this.hasOtherError ||= !isOutage(error);
      return toUndecided(error);
    }
  }
}

function answerOf<T>(receipt: Receipt | undefined, toValue: (receipt: Receipt) => T): Answer<T> | undefined {
  return receipt && { value: toValue(receipt), seenAt: receipt.seenAt, source: 'receipt' };
}

/** A receipt stands in after the same failures, and the same wait, as a stale entry. */
function orReceipt<T>(loading: Promise<T>, patienceMs: number, fromReceipt: () => T | undefined): Promise<T> {
  return within(loading, patienceMs, () => fromReceipt() ?? loading).catch((error: unknown) => {
    const standIn = keepsStale(error) ? fromReceipt() : undefined;
    if (standIn === undefined) throw error;
    return standIn;
  });
}

/** An error is thrown, so that it is not kept. An allow sheds its lists of signers, since tens of thousands are kept. */
function toStored(verdict: Verdict): Allow | Denial {
  if (verdict.verdict === 'error') throw toError(verdict);
  if (verdict.verdict === 'deny') return verdict;
  const { reason, validUntil, scope, digest, steps, readsClock } = verdict;
  const { signers, signerSets } = allow();
  // Written out, since an object made by spreading takes more memory.
  return {
    verdict: 'allow',
    reason: sharedText(reason),
    validUntil,
    signers,
    signerSets,
    scope,
    digest,
    steps,
    readsClock,
  };
}
