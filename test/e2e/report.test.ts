// The audit's HTML page, in headless Chromium. Set SCREENSHOT to a file name to see it.
import { pathToFileURL } from 'node:url';
import { chromium } from 'playwright-core';
import { expect, onTestFinished, test } from 'vitest';
import { CosignSigner } from '../support/cosign.ts';
import { scoped } from '../support/judge.ts';
import { FakeKubeApi, policyConfigMap } from '../support/kube-api.ts';
import { countersign, scratchFile } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { runningPod } from '../support/running-pods.ts';
import { startShopCluster } from '../support/shop-cluster.ts';
import { onPath } from './support/tools.ts';

const MARKUP = `</td><img src=x onerror="document.title='ran'"><script>document.title='ran'</script>`;

test('the page charts, filters, needs nothing else, and keeps names as text', async () => {
  const [registry, api, ci] = [await Registry.start(), await FakeKubeApi.start(), new CosignSigner()];
  const browser = await chromium.launch({ executablePath: onPath('chromium') });
  onTestFinished(() => Promise.all([browser.close(), registry.close(), api.close()]));
  const [good, unsigned] = [await ci.sign(registry.push('team/web')), registry.push('team/legacy')];
  const hostile = await ci.bundle(registry.push('team/scanned'), { predicateType: MARKUP });
  api.put(
    'configmaps',
    policyConfigMap('countersign', 'main', {
      ...registry.policyFiles,
      'policy.json': scoped({ [registry.host]: ci.requirement() }),
    }),
  );
  const workloads = [
    ['shop', 'web', good],
    ['shop', 'cart', good],
    ['shop', 'search', good],
    ['shop', 'billing', unsigned],
    ['lab', 'notebook', 'other.example/notebook'],
    ['lab', MARKUP, hostile],
    ['data', 'import', `${good.name}:gone`],
    ['data', 'api', good],
  ];
  for (const [namespace, owner, image] of workloads)
    api.put('pods', runningPod({ namespace, owner, name: `${owner}-1`, image }));
  const { stdout } = await countersign(['audit', '--kubeconfig', api.kubeconfig, '--output', 'html']);

  const page = await browser.newPage({ viewport: { width: 1400, height: 1000 } });
  const [requests, problems] = [[], []];
  page
    .on('request', (request) => requests.push(request.url()))
    .on('console', (message) => problems.push(message.text()))
    .on('pageerror', (error) => problems.push(error));
  await page.goto(pathToFileURL(scratchFile('audit.html', stdout)).href);
  if (process.env.SCREENSHOT) await page.screenshot({ path: process.env.SCREENSHOT, fullPage: true });
  expect(await page.title()).toBe('Countersign audit of test');
  expect(requests.length).toBe(1);
  expect(problems).toEqual([]);
  expect(await page.locator('img').count()).toBe(0);

  const widths = await page
    .locator('#namespaces svg')
    .evaluateAll((bars) =>
      bars.map((bar) =>
        [...bar.children].map((part) =>
          Math.round((4 * part.getBoundingClientRect().width) / bar.getBoundingClientRect().width),
        ),
      ),
    );
  expect(widths).toEqual([
    [0, 0, 0, 0, 2],
    [1, 0, 0, 1, 0],
    [3, 0, 0, 0, 1],
  ]);
  expect(await page.locator('h1').innerText()).toBe('Enforcing, and some workloads fail');

  const shown = () => page.locator('#rows li:visible').allInnerTexts();
  expect(await shown()).toHaveLength(8);
  await page.selectOption('#verdict', 'verified');
  expect(await shown()).toHaveLength(4);
  await page.locator('#signers summary').click();
  expect(await page.locator('#signers').innerText()).toMatch(
    /4 workloads\s+sha256:\w{64}\s+data\/Deployment\/api, shop/,
  );
  await page.selectOption('#verdict', 'deny');
  expect(await shown()).toHaveLength(3);
  await page.fill('#search', 'LAB unsigned');
  expect(await shown()).toEqual([expect.stringContaining(MARKUP)]);
  expect(await page.locator('#shown').innerText()).toBe('1 of 8 match');

  await page.context().grantPermissions(['clipboard-read', 'clipboard-write']);
  await page.locator('#rows li:visible a').click();
  await page.locator('.fix:target button:visible').click();
  await expect
    .poll(() => page.evaluate(() => navigator.clipboard.readText()))
    .toBe(`cosign sign --key "\${COSIGN_KEY:?}" ${hostile.byDigest}\n`);
});

test.each([5, 5000])(
  'with %i workloads, the answer and a fix are on the first screen of a phone or a desk',
  async (size) => {
    const cluster = await startShopCluster(size);
    const browser = await chromium.launch({ executablePath: onPath('chromium') });
    onTestFinished(() => Promise.all([browser.close(), cluster.close()]));
    const page = await browser.newPage();
    await page.setContent((await cluster.audit(['--output', 'html'])).stdout);
    expect(await page.locator('#rows li:not([hidden])').count()).toBe(Math.min(size, 50));
    expect(await page.locator('#workloads').innerText()).not.toMatch(/[0-9a-f]{13}/);
    for (const width of [420, 1400]) {
      await page.setViewportSize({ width, height: 800 });
      expect((await page.locator('#fix-1 pre').first().boundingBox()).y).toBeLessThan(800);
    }
    await page.setViewportSize({ width: 420, height: 800 });
    await page.locator('details').evaluateAll((all) => all.forEach((details) => (details.open = true)));
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(420);

    const background = async (colorScheme) => {
      await page.emulateMedia({ colorScheme });
      return page.evaluate(() => getComputedStyle(document.body).backgroundColor);
    };
    expect(await background('dark')).not.toBe(await background('light'));
  },
);
