// What the design promises of old allows, in the fewest words. It knows nothing of caches, pages or replicas.
export const MINUTE = 60_000;
export const TERM = 24 * 60 * MINUTE;
/** An allow is cached this long. So a deletion may go unseen for as long, and a new receipt may already be as old. */
export const FRESH = 5 * MINUTE;
/** A receipt is written again only once it is an hour old. */
const SURE_TERM = TERM - 60 * MINUTE - FRESH;

/** `bank` has the logins of `shop`, `lab` has others, and the registry shows `guest` nothing. */
export const LOGINS = { shop: 'robot', bank: 'robot', lab: 'intern', guest: 'stranger' };

export class Model {
  /** The key that the policy asks for. */
  key = 'a';
  /** Unset, `all`, or `signatures` while only they cannot be checked. */
  outage;
  tags = new Map();
  /** By digest: {isDeleted, signedUntil: {key: time}}. */
  images = new Map();
  /** {namespace, tag, digest, key, at, isSure}. `tag` is unset for one by digest. */
  receipts = [];

  isSigned = (digest, within = 0) => (this.images.get(digest)?.signedUntil[this.key] ?? 0) > Date.now() - within;

  /** Whether the registry would bear this spelling out now or, with `within`, did so that recently. */
  passesLive({ namespace, tag, digest = this.tags.get(tag) }, within) {
    return namespace !== 'guest' && this.isSigned(digest, within);
  }

  #covers({ namespace, tag, digest }, isGood) {
    return this.receipts.some(
      (each) =>
        each.namespace === namespace &&
        each.key === this.key &&
        each.digest === (digest ?? each.digest) &&
        (each.tag === undefined ? digest !== undefined : each.tag === tag) &&
        isGood(each, Date.now() - each.at),
    );
  }

  /** Whether `admitted`, the digest that the pod would run, may be admitted. */
  mayAdmit(pod, admitted) {
    const leadsThere = pod.digest
      ? pod.digest === admitted
      : this.tags.get(pod.tag) === admitted && this.outage !== 'all';
    if (leadsThere && this.passesLive({ ...pod, digest: admitted }, FRESH)) return true;
    return this.outage !== undefined && this.#covers(pod, ({ digest }, age) => digest === admitted && age < TERM);
  }

  mustAdmit(pod) {
    return this.outage ? this.#covers(pod, ({ isSure }, age) => isSure && age < SURE_TERM) : this.passesLive(pod);
  }

  earn({ namespace, tag, digest }) {
    const isSameSlot = (each) => each.namespace === namespace && each.tag === tag && (tag || each.digest === digest);
    this.#void(isSameSlot);
    this.receipts.push({ namespace, tag, digest, key: this.key, at: Date.now(), isSure: this.isSigned(digest) });
  }

  /** A namespace was shown where a tag leads, if anywhere. */
  sawTag(namespace, tag) {
    const digest = namespace === 'guest' ? undefined : this.tags.get(tag);
    const voided = this.#void((each) => each.tag === tag && each.digest !== digest, !digest && namespace);
    for (const old of digest ? [] : voided)
      if (this.images.get(old.digest).isDeleted) this.sawRefusal(namespace, old.digest);
  }

  /** A namespace was shown that an image does not pass. */
  sawRefusal(namespace, digest) {
    const { isDeleted, signedUntil } = this.images.get(digest);
    const foundNothing = namespace === 'guest' || !Object.values(signedUntil).includes(Infinity);
    this.#void((each) => each.digest === digest && (isDeleted || each.key === this.key), foundNothing && namespace);
  }

  /** What one namespace could not find counts only under the same logins. */
  #void(isHit, unseenBy) {
    const voided = this.receipts.filter(
      (each) => isHit(each) && (!unseenBy || LOGINS[each.namespace] === LOGINS[unseenBy]),
    );
    this.receipts = this.receipts.filter((each) => !voided.includes(each));
    return voided;
  }
}
