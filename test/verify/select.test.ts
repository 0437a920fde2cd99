import { afterAll, afterEach, expect, test } from 'vitest';
import { DAY } from '../support/gpg.ts';
import { outcomeWith } from '../support/judge.ts';
import { Registry } from '../support/registry.ts';
import { Sigstore } from '../support/sigstore.ts';

const [registry, sigstore] = [await Registry.start(), await Sigstore.create()];
afterAll(registry.close);
afterEach(() => void (registry.intercept = undefined));
const outcome = outcomeWith(registry, sigstore.files());
const [scanner, stranger] = [sigstore.signer({}), sigstore.signer({})];
const NOW = Date.now();

const scan = (image, critical, days, by = scanner) =>
  by.attest(image, { predicate: { critical }, log: days !== undefined, at: new Date(NOW - (days ?? 0) * DAY) });
const clean = (select) =>
  scanner.requirement({
    type: 'attested',
    predicateType: 'vuln',
    select,
    conditions: [{ expression: 'predicate.critical == 0' }],
  });
const passing = async (image) => {
  const selections = ['any', 'newest', 'all'];
  const outcomes = await Promise.all(selections.map((select) => outcome(image, clean(select))));
  return selections.filter((_, index) => outcomes[index] === 'allow').join();
};

test.each([
  [
    'clean, then findings',
    [
      [0, 2],
      [4, 1],
    ],
    'any',
  ],
  [
    'findings, then clean',
    [
      [4, 2],
      [0, 1],
    ],
    'any,newest',
  ],
  [
    'the same, stored the other way round',
    [
      [0, 1],
      [4, 2],
    ],
    'any,newest',
  ],
  [
    'both at one time',
    [
      [4, 1],
      [0, 1],
    ],
    'any',
  ],
  ['findings with no verified time', [[4], [0, 1]], 'any'],
  ['clean with no verified time', [[4, 1], [0]], 'any'],
  [
    "a stranger's findings",
    [
      [0, 2],
      [4, 1, stranger],
    ],
    'any,newest,all',
  ],
  [
    "a stranger's clean scan",
    [
      [4, 2],
      [0, 1, stranger],
    ],
    '',
  ],
  ['none', [], ''],
])('%s', async (_, scans, expected) => {
  const image = registry.push();
  for (const each of scans) await scan(image, ...each);
  expect(await passing(image)).toBe(expected);
});

test.each([
  [503, 'unreachable'],
  [403, 'unauthorized'],
])('a store that answers %s may hide the scan that decides', async (status, code) => {
  const image = await scan(registry.push(), 0, 1);
  registry.intercept = ({ url }, response) => url.includes('/referrers/') && response.writeHead(status).end();
  expect(await passing(image)).toBe('any');
  expect(await outcome(image, clean('newest'))).toBe(code);
});

test("older scans of the platforms do not outvote the index's", async () => {
  const index = await scan(registry.pushIndex(), 4, 2);
  for (const image of index.images) await scan(image, 0, 3);
  expect(await passing(index)).toBe('any');
  for (const image of index.images) await scan(image, 0, 1);
  expect(await passing(index)).toBe('any,newest');
});

test("nor does the index's outvote newer ones of a platform", async () => {
  const index = await scan(registry.pushIndex(), 0, 2);
  expect(await passing(index)).toBe('any,newest,all');
  await scan(index.images[1], 4, 1);
  expect(await passing(index)).toBe('any');
});
