import { afterAll, expect, test } from 'vitest';
import { columnsOf, wrap } from '../../src/support/wrap.ts';
import { CosignSigner } from '../support/cosign.ts';
import { scoped } from '../support/judge.ts';
import { countersign, scratch } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { startShopCluster } from '../support/shop-cluster.ts';

const [registry, cluster, ci] = [await Registry.start(), await startShopCluster(), new CosignSigner()];
afterAll(() => Promise.all([registry.close(), cluster.close()]));
const policy = scratch({
  ...registry.policyFiles,
  'policy.json': scoped({ busybox: ci.requirement() }, ci.requirement()),
});
const image = await new CosignSigner().sign(registry.push());
const widest = (text) => Math.max(...text.split('\n').map(columnsOf));
const withoutSpaces = (text) => text.replace(/\s/g, '');

test.each([
  [{ COLUMNS: '40' }, 40],
  [{ COLUMNS: '80' }, 80],
  [{}, 100],
  [{ COLUMNS: 'wide' }, 100],
])('with %j the audit fits in %i columns', async (env, width) => {
  const { stdout } = await cluster.audit([], { env });
  expect(widest(stdout)).toBeLessThanOrEqual(width);
  expect(widest(stdout)).toBeGreaterThan(width - 10);
});

test.each([
  ['verify', ['verify', '--policy', policy, '--explain', image.pinned]],
  ['inspect', ['inspect', image.pinned]],
  ['policy check', ['policy', 'check', policy]],
])('%s fits COLUMNS and loses nothing, and leaves a policy to paste as it is', async (_, args) => {
  const outputOf = async (env) => {
    const { stdout, stderr } = await countersign(args, { env });
    const [prose, yaml] = stdout.split(/^(?=default:)/m);
    return { prose: prose + stderr, yaml };
  };
  const [whole, narrow] = [await outputOf({}), await outputOf({ COLUMNS: '50' })];
  expect(widest(whole.prose)).toBeGreaterThan(50);
  expect(widest(narrow.prose)).toBeLessThanOrEqual(50);
  expect(withoutSpaces(narrow.prose)).toEqual(withoutSpaces(whole.prose));
  expect(narrow.yaml).toEqual(whole.yaml);
});

test('colours take no room, and wide characters take two columns', () => {
  const red = '\u001b[31mDENY\u001b[39m';
  expect(wrap(`${red} ${'a'.repeat(20)} b`, 25, 2)).toBe(`${red} ${'a'.repeat(20)}\n  b`);
  expect(wrap('署'.repeat(15), 20)).toBe(`${'署'.repeat(10)}\n${'署'.repeat(5)}`);
});
