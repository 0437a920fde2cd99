// How one query reads and writes receipts. A receipt stands in where a stale cache entry would, if it is of the same
// namespace, policy, name and digest, has the same basis, and is within its term.
import type { Reference } from '../../image/reference.ts';
import type { Allow, Denial, DenialCode } from '../../image/verdict.ts';
import { findScope } from '../../policy/scopes.ts';
import type { Ledger } from '../../receipts/ledger.ts';
import { type Receipt, type ReceiptSubject, slotOf } from '../../receipts/receipt.ts';
import type { ImageNode } from '../../registry/image-tree.ts';
import type { Query } from '../query.ts';
import { openTarget, outsideTrustId, type Tools } from '../target.ts';
import { basisOf, memberOf } from './basis.ts';

/** An allow as the registry bore it out. */
export interface Verified {
  readonly reference: Reference;
  readonly digest: string;
  readonly verdict: Allow;
  readonly seenAt: number;
  readonly isSingleImage: boolean;
}

/** These may hold under one tag and not under another. Every other denial is about the digest. */
const DEPENDS_ON_TAG: readonly DenialCode[] = ['identity-mismatch', 'condition-failed', 'rejected'];

export class QueryReceipts {
  readonly #ledger: Ledger;
  readonly #query: Query;
  readonly #tools: Tools;

  constructor(ledger: Ledger, query: Query, tools: Tools) {
    this.#ledger = ledger;
    this.#query = query;
    this.#tools = tools;
  }

  /** With no `digest`, the receipt also says where the tag led. */
  find(reference: Reference, digest?: string): Receipt | undefined {
    const receipt = this.#ledger.find(slotOf(this.#subject(reference, digest ?? '')));
    return receipt && receipt.digest === (digest ?? receipt.digest) && this.#hasBasis(receipt, reference)
      ? receipt
      : undefined;
  }

  /** It never rejects, and no review waits for it. */
  async write({ reference, digest, verdict, seenAt, isSingleImage }: Verified): Promise<void> {
    const receipt = { ...this.#subject(reference, digest), seenAt, validUntil: verdict.validUntil };
    if (verdict.readsClock || !this.#ledger.isWorthWriting(receipt, (old) => this.#hasBasis(old, reference))) return;
    // The basis is of the keys that verified it, which may change while the members are fetched.
    const trust = outsideTrustId(this.#tools, this.#query.policy);
    const old = this.#ledger.find(slotOf(receipt));
    const known = isSingleImage ? [] : old?.digest === digest ? old.members : undefined;
    const members = known ?? (await this.#membersOf(reference, digest).catch(() => undefined));
    if (trust !== outsideTrustId(this.#tools, this.#query.policy)) return;
    this.#ledger.record({
      ...receipt,
      members,
      basis: basisOf(this.#query, reference, { digest, members }, this.#tools),
    });
  }

  /** Of a denial that the registry's own answers led to. */
  noteDenial(reference: Reference, digest: string, { code }: Denial, seenAt: number): void {
    const { policy, repository, tag } = this.#subject(reference, digest);
    const isInSameScope = this.#sameScopeTest(reference);
    const voids = (receipt: Receipt): boolean =>
      receipt.digest === digest && (receipt.tag === tag || (!DEPENDS_ON_TAG.includes(code) && isInSameScope(receipt)));
    this.#ledger.contradict({ policy, repository, kind: `${tag} ${digest}`, seenAt, voids });
  }

  /** `digest` is unset if the tag is gone. */
  noteTag(reference: Reference, digest: string | undefined, seenAt: number): void {
    const subject = this.#subject(reference, '');
    const own = this.#ledger.find(slotOf(subject));
    if (!own || own.digest === digest) return;
    const { policy, repository, tag } = subject;
    this.#ledger.contradict({
      policy,
      repository,
      kind: tag,
      seenAt: seenAt - 1,
      voids: (each) => each.tag === tag && each.digest !== digest,
    });
  }

  #subject({ name, tag = '' }: Reference, digest: string): ReceiptSubject & { namespace: string } {
    const { namespace = '', policy } = this.#query;
    return { namespace, policy: policy.name, repository: name, tag, digest };
  }

  #hasBasis(receipt: Receipt, reference: Reference): boolean {
    return receipt.basis === basisOf(this.#query, reference, receipt, this.#tools);
  }

  /** Whether a receipt under another tag falls under the same scope, and so would meet the same denial. */
  #sameScopeTest(reference: Reference): (receipt: Receipt) => boolean {
    const { scopes } = this.#query.policy;
    const own = findScope(scopes, reference);
    return ({ tag, digest }) =>
      findScope(scopes, tag ? { ...reference, tag, digest: undefined } : { ...reference, tag: undefined, digest }) ===
      own;
  }

  async #membersOf(reference: Reference, digest: string): Promise<string[]> {
    const { repository, tree } = await openTarget(this.#query, reference, { digest }, this.#tools);
    if ((await repository.resolve(digest)).isSingleImage) return [];
    const inside = async (node: ImageNode): Promise<string[]> => {
      const entries = (await tree.entriesOf(node)) ?? [];
      return [...entries.map((entry) => memberOf(entry.digest)), ...(await Promise.all(entries.map(inside))).flat()];
    };
    return inside(tree.root);
  }
}
