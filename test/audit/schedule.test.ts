import { expect, test } from 'vitest';
import { forEachByOrigin } from '../../src/audit/schedule.ts';
import { range } from '../support/floods.ts';

const originOf = (item) => item;
const healthy = range(100, (number) => ({ host: 'healthy', namespace: `team-${number % 3}` }));

test.each([
  ['a registry that every namespace uses', (number) => ({ host: 'down', namespace: `team-${number % 3}` })],
  ['a namespace with many registries', (number) => ({ host: `down-${number}`, namespace: 'noisy' })],
])('%s hangs, and all other images are judged meanwhile', async (_, hanging) => {
  const [recovery, done] = [Promise.withResolvers(), []];
  const all = forEachByOrigin(
    [...range(500, hanging), ...healthy, ...range(500, hanging)],
    originOf,
    async ({ item }) => {
      if (item.host !== 'healthy') await recovery.promise;
      return done.push(item) < 0;
    },
  );
  await expect.poll(() => done.length).toBe(healthy.length);
  recovery.resolve();
  await all;
  expect(done).toHaveLength(1100);
});

test('a registry that only times out gets little time for most images, until one succeeds', async () => {
  const attempts = [];
  const items = range(400, (number) => ({ host: 'down', namespace: `team-${number}`, number }));
  await forEachByOrigin(items, originOf, async ({ isHopeless }) => attempts.push(isHopeless) <= 200);
  const hopelessIn = (from, to) => attempts.slice(from, to).filter(Boolean).length;
  expect(hopelessIn(0, 64)).toEqual(0);
  expect(hopelessIn(96, 192)).toEqual(90);
  expect(hopelessIn(240, 400)).toEqual(0);
});

test('no image is no work, and a failure ends it', async () => {
  const fail = () => Promise.reject(new Error('failed'));
  await forEachByOrigin([], originOf, fail);
  await expect(forEachByOrigin(healthy, originOf, fail)).rejects.toThrow('failed');
});
