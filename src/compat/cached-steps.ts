// The `CachedSteps` class of release 0.2.0, in which resolving a tag and verifying a digest each fall back separately
// on a receipt (a saved record that the image was allowed). It wraps `LiveLookups` and `OldAllows`.
import type { Reference } from '../image/reference.ts';
import { allow, type Undecided, type Verdict } from '../image/verdict.ts';
import type { Location } from '../registry/client.ts';
import { contentId } from '../support/bytes.ts';
import { LiveLookups } from '../verify/caching/live-lookups.ts';
import type { LookupCaches } from '../verify/caching/lookup-caches.ts';
import { OldAllows } from '../verify/old-allows.ts';
import type { Query } from '../verify/query.ts';
import type { RegistryLookups } from '../verify/rules/image.ts';
import type { Tools } from '../verify/target.ts';

type Found = Location | { digest: string };

export class CachedSteps implements RegistryLookups {
  steadyUntil = Infinity;
  keychainId: string | undefined;
  hasOtherError = false;
  staleSince: number | undefined;
  readonly #query: Query;
  readonly #caches: LookupCaches;
  readonly #tools: Tools;
  readonly #oldAllows: OldAllows | undefined;
  readonly #allowedDigests = new Set<string>();

  constructor(query: Query, caches: LookupCaches, tools: Tools) {
    this.#query = query;
    this.#caches = caches;
    this.#tools = tools;
    this.#oldAllows = caches.ledger && new OldAllows(caches.ledger, query, tools);
  }

  resolveTag(reference: Reference): Promise<Found | Undecided> {
    return this.#liveOrOld((lookups) => lookups.resolveTag(reference));
  }

  async verifyDigest(reference: Reference, found: Found): Promise<Verdict> {
    const verdict = await this.#liveOrOld((lookups) => lookups.verifyDigest(reference, found));
    if (verdict.verdict === 'allow') this.#allowedDigests.add(found.digest);
    // In 0.2.0, a program that supplied no `Ledger` could fall back on earlier allows without ever calling
    // `writeReceipts`. Call it here, so that this still works.
    if (this.#caches.ledger?.isInMemory) await this.writeReceipts();
    return verdict;
  }

  async holdsAllow(reference: Reference, digest: string): Promise<boolean> {
    this.keychainId = (await this.#query.keychain()).id;
    const parts = new LiveLookups(this.#query, this.#caches, this.#tools).verdictKeyParts(reference, digest);
    const held = this.#caches.verdicts.peek(contentId(this.keychainId, ...parts));
    if (held) return held.verdict === 'allow';
    return this.#caches.standsIn && this.#oldAllows?.find(reference, digest) !== undefined;
  }

  async writeReceipts(): Promise<void> {
    for (const digest of this.#allowedDigests) await this.#oldAllows?.earn({ ...allow(), digest });
  }

  async #liveOrOld<T extends Found | Verdict>(lookup: (lookups: RegistryLookups) => Promise<T>): Promise<T> {
    const oldAllows = this.#oldAllows;
    const fallback = this.#caches.standsIn ? oldAllows : undefined;
    const fromReceipts = Promise.withResolvers<T>();
    const resolveUnlessError = (old: T): void => {
      if (!('verdict' in old && old.verdict === 'error')) fromReceipts.resolve(old);
    };
    const onSlow = fallback && ((): void => void lookup(fallback).then(resolveUnlessError));
    const live = new LiveLookups(this.#query, this.#caches, this.#tools, oldAllows && { oldAllows, onSlow });
    const first = await Promise.race([lookup(live), fromReceipts.promise]);
    const result = fallback ? await lookup(fallback) : first;

    this.staleSince = fallback?.staleSince;
    this.steadyUntil = this.staleSince === undefined ? Math.min(this.steadyUntil, live.steadyUntil) : 0;
    this.keychainId = live.keychainId ?? this.keychainId;
    this.hasOtherError ||= result === first && live.hasOtherError;
    return result;
  }
}
