// Decides the order in which the audit verifies images, so that a registry that hangs, or a namespace that names many
// such registries, holds up only its own images.
import { getOrCreate } from '../support/maps.ts';

export interface Origin {
  readonly host: string;
  readonly namespace: string;
}

export interface Attempt<T> {
  readonly item: T;
  /** True if the item's registry or namespace has only timed out for a long while, and so is not worth a long wait. */
  readonly isHopeless: boolean;
}

const AT_ONCE = { total: 64, perHost: 16, perNamespace: 32 };
const HOPELESS_AFTER_TIMEOUTS = 64;
/** One hopeless item in this many still gets its full time, so that a registry that is only slow is noticed again. */
const FULL_TRY_EVERY = 16;

interface Tally {
  running: number;
  started: number;
  timeoutsInARow: number;
}

/** Runs `work` on each item. `work` returns true if it timed out. */
export function forEachByOrigin<T>(
  items: Iterable<T>,
  originOf: (item: T) => Origin,
  work: (attempt: Attempt<T>) => Promise<boolean>,
): Promise<void> {
  const waiting = new Map<string, Map<string, T[]>>();
  // In reverse, since items are taken from the end of each list.
  for (const item of [...items].reverse()) {
    const { host, namespace } = originOf(item);
    const byNamespace = getOrCreate(waiting, host, () => new Map());
    getOrCreate(byNamespace, namespace, () => []).push(item);
  }
  const tallies = new Map<string, Tally>();
  const tallyOf = (kind: keyof Origin, name: string): Tally =>
    getOrCreate(tallies, `${kind} ${name}`, () => ({ running: 0, started: 0, timeoutsInARow: 0 }));
  const done = Promise.withResolvers<undefined>();
  let running = 0;

  function takeNext(): { item: T; own: [Tally, Tally] } | undefined {
    for (const [host, byNamespace] of waiting) {
      if (tallyOf('host', host).running >= AT_ONCE.perHost) continue;
      const namespace = byNamespace.keys().find((each) => tallyOf('namespace', each).running < AT_ONCE.perNamespace);
      if (namespace === undefined) continue;
      const list = byNamespace.get(namespace) as T[];
      const item = list.pop() as T;
      sendToBack(byNamespace, namespace, list.length > 0);
      sendToBack(waiting, host, byNamespace.size > 0);
      return { item, own: [tallyOf('host', host), tallyOf('namespace', namespace)] };
    }
    return undefined;
  }

  async function run(item: T, own: readonly Tally[]): Promise<void> {
    running++;
    for (const tally of own) Object.assign(tally, { running: tally.running + 1, started: tally.started + 1 });
    const hasTimedOut = await work({ item, isHopeless: own.some(isHopeless) });
    running--;
    for (const tally of own) {
      tally.running--;
      tally.timeoutsInARow = hasTimedOut ? tally.timeoutsInARow + 1 : 0;
    }
    fill();
  }

  function fill(): void {
    while (running < AT_ONCE.total) {
      const next = takeNext();
      if (!next) break;
      run(next.item, next.own).catch(done.reject);
    }
    if (running === 0) done.resolve(undefined);
  }

  fill();
  return done.promise;
}

function isHopeless({ started, timeoutsInARow }: Tally): boolean {
  return timeoutsInARow >= HOPELESS_AFTER_TIMEOUTS && started % FULL_TRY_EVERY !== 0;
}

/** A Map keeps the order of insertion, so its keys take turns this way. */
function sendToBack<V>(map: Map<string, V>, key: string, hasMore: boolean): void {
  const value = map.get(key) as V;
  map.delete(key);
  if (hasMore) map.set(key, value);
}
