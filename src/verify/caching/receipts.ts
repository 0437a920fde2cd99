// How one query reads and writes receipts. A receipt stands in where a stale cache entry would, if it is of the same
// namespace, policy, name and digest, has the same basis, and is within its term.
import type { Reference } from '../../image/reference.ts';
import type { Allow, Denial, DenialCode } from '../../image/verdict.ts';
import { findScope } from '../../policy/scopes.ts';
import type { Ledger } from '../../receipts/ledger.ts';
import { compact, type Receipt, type ReceiptSubject, slotOf } from '../../receipts/receipt.ts';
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
  /** The outside keys and root as the query began. */
  readonly #trustId: string;

  constructor(ledger: Ledger, query: Query, tools: Tools) {
    this.#ledger = ledger;
    this.#query = query;
    this.#tools = tools;
    this.#trustId = outsideTrustId(tools, query.policy);
  }

  /** With no `digest`, the receipt also says where the tag led. */
  find(reference: Reference, digest?: string): Receipt | undefined {
    const receipt = this.#ledger.find(slotOf(this.#subject(reference, digest ?? '')));
    return receipt && receipt.digest === (digest ?? receipt.digest) && this.#hasBasis(receipt, reference)
      ? receipt
      : undefined;
  }

  /** Whether some replica, or the audit, has learned better since the registry bore this out at `seenAt`. */
  isSuperseded(reference: Reference, digest: string, seenAt: number): boolean {
    return this.#ledger.isSuperseded(slotOf(this.#subject(reference, digest)), digest, seenAt);
  }

  /** It never rejects, and no review waits for it. */
  async write({ reference, digest, verdict, seenAt, isSingleImage }: Verified): Promise<void> {
    const receipt = { ...this.#subject(reference, digest), seenAt, validUntil: verdict.validUntil };
    if (verdict.readsClock || !this.#ledger.isWorthWriting(receipt, (old) => this.#hasBasis(old, reference))) return;
    const old = this.#ledger.find(slotOf(receipt));
    const known = isSingleImage ? [] : old?.digest === digest ? old.members : undefined;
    const members = known ?? (await this.#membersOf(reference, digest).catch(() => undefined));
    // The basis must be of the keys that verified it, and they may have changed since.
    if (this.#trustId !== outsideTrustId(this.#tools, this.#query.policy)) return;
    const basis = basisOf(this.#query, reference, { digest, members }, this.#tools);
    this.#ledger.record(compact({ ...receipt, members, basis }));
  }

  /** Of a denial that the registry's own answers led to. */
  noteDenial(reference: Reference, digest: string, { code }: Denial, seenAt: number): void {
    const { policy, repository, tag } = this.#subject(reference, digest);
    const isInSameScope = this.#sameScopeTest(reference);
    const voids = (receipt: Receipt): boolean =>
      receipt.digest === digest && (receipt.tag === tag || (!DEPENDS_ON_TAG.includes(code) && isInSameScope(receipt)));
    this.#ledger.contradict({ policy, repository, kind: `${tag} ${digest}`, seenAt, voids });
  }

  /** `digest` is unset if the tag was not found. That counts in this namespace alone, since its login may be why. */
  noteTag(reference: Reference, digest: string | undefined, seenAt: number): void {
    const { namespace, policy, repository, tag } = this.#subject(reference, '');
    const voids = (each: Receipt): boolean =>
      each.tag === tag && (digest === undefined ? each.namespace === namespace : each.digest !== digest);
    const kind = digest === undefined ? `${tag} in ${namespace}` : tag;
    const contradiction = { policy, repository, kind, seenAt: seenAt - 1, voids };
    // Most tags have not moved, and must not crowd out the contradictions that matter.
    if (this.#ledger.wouldVoid(contradiction)) this.#ledger.contradict(contradiction);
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
