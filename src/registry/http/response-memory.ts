import { takeTurn } from '../../concurrency/turns.ts';
import { takeMemory } from '../../concurrency/working-memory.ts';
import { type Caller, jobOf } from '../caller.ts';
import type { HttpResponse } from './exchange.ts';

/** A TLS connection and its buffers. */
const CONNECTION_BYTES = 65_536;
/** The body is counted in parts of this size. */
const PART_BYTES = 65_536;
/** How much of a manifest is parsed in one step of the main thread. */
const BYTES_PER_STEP = 4096;

/**
 * Runs `send`, and takes its connection and its body from the namespace's working memory as the body arrives. Whoever
 * asked will parse the response, so a large one is returned only in a turn that has room for that.
 */
export async function withResponseMemory(
  { caller, reservedBytes = 0 }: { readonly caller: Caller; readonly reservedBytes?: number | undefined },
  send: (onProgress: (bytes: number) => void) => Promise<HttpResponse>,
): Promise<HttpResponse> {
  const taken = [takeMemory(caller.namespace, CONNECTION_BYTES + PART_BYTES)];
  try {
    const response = await send((bytes) => {
      while (bytes > reservedBytes + taken.length * PART_BYTES) taken.push(takeMemory(caller.namespace, PART_BYTES));
    });
    const steps = Math.floor(response.body.length / BYTES_PER_STEP);
    if (steps > 0) await takeTurn(jobOf(caller), steps);
    return response;
  } finally {
    for (const giveBack of taken) giveBack();
  }
}
