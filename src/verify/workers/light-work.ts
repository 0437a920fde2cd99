// Decides which work is cheap enough for the main thread. A worker thread costs more memory and start-up time than
// everything else together, and the commonest policy, a few cosign keys, needs none. A namespace policy is untrusted,
// so its work always goes to a worker.
import { POLICY_FILES, type PolicySource } from '../../policy/read/source.ts';
import { asBuffer } from '../../support/bytes.ts';
import type { AcceptRequest } from '../accept/request.ts';

const POLICY_BYTES = 32_768;
const SIGNATURE_BYTES = 16_384;
const KEYS = 4;
/**
 * Compiling a policy that contains one of these words loads a large library, so it is done on a worker, whose memory is
 * freed when the thread exits. If this list misses such a word, the only cost is memory on the main thread.
 */
const HEAVY_WORDS = ['signedBy', 'attested', 'RegExp'];
/**
 * The main thread's budget for cheap signature checks, in each second. The rest of a burst goes to workers, so that
 * cache hits stay fast.
 */
const MAIN_THREAD_MS = 100;

export function isLightPolicy({ namespace, files }: PolicySource): boolean {
  const bytes = [...files.values()].reduce((sum, { length }) => sum + length, 0);
  if (namespace !== undefined || bytes > POLICY_BYTES) return false;
  const policyFiles = POLICY_FILES.flatMap((name) => files.get(name) ?? []);
  return !policyFiles.some((file) => HEAVY_WORDS.some((word) => asBuffer(file).includes(word)));
}

export function isLightSignature({ requirement, stored }: AcceptRequest): boolean {
  if (requirement.type !== 'cosignSigned' || requirement.certificate || requirement.trustedRoot) return false;
  const bytes = Object.values(stored.annotations).reduce((sum, { length }) => sum + length, stored.bytes.length);
  return requirement.keys.length <= KEYS && bytes <= SIGNATURE_BYTES;
}

/** Tracks how much main-thread time the cheap signature checks have used in the current second. */
export class MainThreadBudget {
  #secondEndsAt = 0;
  #spentMs = 0;

  get hasRoom(): boolean {
    return performance.now() >= this.#secondEndsAt || this.#spentMs < MAIN_THREAD_MS;
  }

  async spend<T>(work: () => Promise<T>): Promise<T> {
    const startedAt = performance.now();
    if (startedAt >= this.#secondEndsAt) {
      this.#secondEndsAt = startedAt + 1000;
      this.#spentMs = 0;
    }
    try {
      return await work();
    } finally {
      this.#spentMs += performance.now() - startedAt;
    }
  }
}
