import { setImmediate as nextTurn } from 'node:timers/promises';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { FairQueue } from '../../src/compat/fair-queue.ts';
import { Budget, isHeldUp } from '../../src/concurrency/budget.ts';
import { Job } from '../../src/concurrency/job.ts';
import { LoadingCache } from '../../src/concurrency/loading-cache.ts';
import { TimeAccounts } from '../../src/concurrency/time-accounts.ts';
import { takeTurn, WHOLE_TURN } from '../../src/concurrency/turns.ts';
import { holdUntilEnd, takeMemory } from '../../src/concurrency/working-memory.ts';
import { LIMITS } from '../../src/support/limits.ts';
import { range } from '../support/floods.ts';

afterEach(() => vi.useRealTimers());
const stopClock = () => vi.useFakeTimers({ toFake: ['performance'] });

/** Queues one piece of work for each job behind a first one, and gives the order in which they ran. */
async function orderOf(budget, jobs, meanwhile = () => {}) {
  const giveBack = budget.tryTake('first', 1);
  const order = [];
  const runs = jobs.map((job, index) => budget.run(job, 1, async () => order.push(index)).catch(() => {}));
  meanwhile();
  giveBack();
  await Promise.all(runs);
  return order;
}

describe('a budget', () => {
  test('gives no owner more than its share, and all of them no more than the total', () => {
    const budget = new Budget({ total: 10, share: 6 });
    const giveBack = budget.tryTake('a', 6);
    expect(budget.tryTake('a', 1)).toBeUndefined();
    expect(budget.tryTake('b', 5)).toBeUndefined();
    giveBack();
    expect(budget.tryTake('b', 5)).toBeDefined();
  });

  test('keeps count for an owner among many, also if it once took nothing', () => {
    const budget = new Budget({ total: 1000, share: 1 });
    for (const owner of range(200, String)) budget.tryTake(owner, 1);
    const giveNothingBack = budget.tryTake('a', 0);
    budget.tryTake('a', 1)();
    budget.tryTake('a', 1);
    giveNothingBack();
    expect(budget.tryTake('a', 1)).toBeUndefined();
  });

  test('keeps a little for everyone, even once others have used it up', () => {
    const budget = new Budget({ total: 10, share: 5, guaranteed: 1 });
    for (const owner of 'ab') budget.tryTake(owner, 5);
    expect(budget.tryTake('c', 1)).toBeDefined();
    expect(budget.tryTake('c', 1)).toBeUndefined();
  });

  test('lets work that is larger than a share run alone, and takes it back after a failure', async () => {
    const budget = new Budget({ total: 10, share: 5 });
    await expect(budget.run(new Job('a'), 50, () => Promise.reject(new Error('failed')))).rejects.toThrow('failed');
    expect(budget.isIdle).toEqual(true);
    expect(isHeldUp('a')).toEqual(false);
  });

  test('serves its owners in turn', async () => {
    const jobs = [...'aaab'].map((owner) => new Job(owner));
    expect(await orderOf(new Budget({ total: 1, share: 1 }), jobs)).toEqual([0, 3, 1, 2]);
  });

  test('serves first the work that a review waits for, and drops what is abandoned', async () => {
    stopClock();
    const times = [{ awaitedMs: 10, graceMs: 0 }, { awaitedMs: 10 }, {}, { awaitedMs: 10, graceMs: 0 }];
    const jobs = times.map((each) => new Job('a', each));
    jobs[3].joinedBy(new Job('a'));
    expect(await orderOf(new Budget({ total: 1, share: 1 }), jobs, () => vi.advanceTimersByTime(20))).toEqual([
      2, 3, 1,
    ]);
  });

  test('refuses work past the length of its queue', async () => {
    const budget = new Budget({ total: 1, share: 1, maxWaiting: 1 });
    const [giveBack, waiting] = [await budget.take(new Job('a')), budget.take(new Job('a'))];
    await expect(budget.take(new Job('a'))).rejects.toThrow('queuedTasks');
    giveBack();
    (await waiting)();
  });

  test('with time accounts, serves first whoever has used least', async () => {
    const time = new TimeAccounts({ burstMs: 1000, msPerSecond: 100 });
    time.charge('costly', 900);
    const jobs = ['costly', 'cheap', 'cheap'].map((owner) => new Job(owner));
    expect(await orderOf(new Budget({ total: 1, share: 1, time }), jobs)).toEqual([1, 2, 0]);
  });

  test('gives all who have overspent one share between them, until their time is forgiven', () => {
    stopClock();
    const time = new TimeAccounts({ burstMs: 1000, msPerSecond: 100 });
    const budget = new Budget({ total: 2, share: 1, time });
    for (const owner of 'ab') time.charge(owner, 2000);
    expect(budget.tryTake('a', 1)).toBeDefined();
    expect(budget.tryTake('b', 1)).toBeUndefined();
    vi.advanceTimersByTime(10_000);
    expect(budget.tryTake('b', 1)).toBeDefined();
  });

  test("is behind 0.2.0's FairQueue", async () => {
    const queue = new FairQueue({ capacity: 2, perLane: 1, maxWaitingPerLane: 1, overflow: () => new Error('full') });
    const runs = range(3, (number) => queue.run('lane', async () => number).catch(({ message }) => message));
    expect(await Promise.all(runs)).toEqual([0, 1, 'full']);
    expect(queue.idle).toEqual(true);
  });
});

test("one namespace's steps are spread over turns of the event loop, and delay no other's", async () => {
  let done = 0;
  const all = Promise.all(range(3 * WHOLE_TURN, async () => (await takeTurn(new Job('noisy')), done++)));
  expect(takeTurn(new Job('shop'))).toBeUndefined();
  await nextTurn();
  expect(done).toBeLessThanOrEqual(2 * WHOLE_TURN);
  await all;
});

describe('working memory', () => {
  const SHARE = LIMITS.workingBytesPerNamespace;

  test('names the limit that was met', () => {
    const taken = [takeMemory('a', SHARE), takeMemory('b', SHARE)];
    expect(() => takeMemory('a', 1)).toThrow('workingBytesPerNamespace (');
    expect(() => takeMemory('c', SHARE)).toThrow('workingBytes (');
    for (const giveBack of taken) giveBack();
  });

  test('counts a value once while any job uses it', async () => {
    const [value, first, second] = [{}, new Job('a'), new Job('a')];
    await first.run(async () => {
      await second.run(async () => [first, first, second].forEach((job) => holdUntilEnd(job, value, SHARE)));
      expect(() => takeMemory('a', 1)).toThrow('workingBytesPerNamespace');
    });
    takeMemory('a', SHARE)();
  });
});

describe('a load that two namespaces need', () => {
  const newCache = () => new LoadingCache({ maxBytes: 9999, sizeOf: () => 1, lifetime: () => ({ freshMs: 60_000 }) });
  const get = (cache, owner, load) => cache.get('key', load, { job: new Job(owner) });

  test('is shared', async () => {
    const [cache, load] = [newCache(), vi.fn(async () => 'value')];
    await Promise.all(['one', 'two'].map((owner) => get(cache, owner, load)));
    expect(load).toHaveBeenCalledOnce();
  });

  test('is made again if the first is held up, and the older result does not replace the newer', async () => {
    const [cache, budget] = [newCache(), new Budget({ total: 2, share: 1 })];
    const giveBack = budget.tryTake('noisy', 1);
    const loadAs = (owner, value) => get(cache, owner, () => budget.run(new Job(owner), 1, async () => value));
    const stuck = loadAs('noisy', 'older');
    expect(await loadAs('shop', 'newer')).toBe('newer');
    giveBack();
    expect(await stuck).toEqual('older');
    expect(cache.peek('key')).toEqual('newer');
  });

  test('is made again if the first is out of memory', async () => {
    const cache = newCache();
    const refused = get(cache, 'full', async () => takeMemory('full', 2 * LIMITS.workingBytes));
    expect(await get(cache, 'shop', async () => 'value')).toBe('value');
    await expect(refused).rejects.toThrow('workingBytes');
  });
});

test('a cache lets go of expired entries as it loads others', async () => {
  stopClock();
  const cache = new LoadingCache({ maxBytes: 2 ** 20, sizeOf: () => 1000, lifetime: () => ({ freshMs: 3000 }) });
  for (const key of 'abc') await cache.get(key, async () => key);
  vi.advanceTimersByTime(3000);
  await cache.get('d', async () => 'd');
  expect(cache.stats.bytes).toBeLessThan(2000);
});
