// The HTML report's stylesheet and script are files, which each form of the code must find.
import { createHash } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { SCRIPT, STYLE } from '../../src/audit/output/html/assets.ts';
import { FakeKubeApi } from '../support/kube-api.ts';
import { countersign, must, PROJECT, scratch } from '../support/process.ts';

const FOLDER = 'audit/output/html';
const api = await FakeKubeApi.start();
afterAll(() => api.close());

/** Returns the exports of a module as plain Node loads it. */
async function exportsOf(folder, file) {
  const program = `console.log(JSON.stringify({ ...(await import('./${file}')) }))`;
  return JSON.parse(await must(process.execPath, ['--input-type=module', '--eval', program], { cwd: folder }));
}

test.each([
  ['style', STYLE],
  ['script', SCRIPT],
])('the bundled command inlines the %s, and allows it by its hash', async (tag, source) => {
  const { stdout } = await countersign(['audit', '--kubeconfig', api.kubeconfig, '--output', 'html']);
  expect(stdout).toContain(`<${tag}>${source}</${tag}>`);
  const hash = createHash('sha256').update(source).digest('base64');
  expect(stdout).toContain(`${tag}-src &#39;sha256-${hash}&#39;`);
  expect(source.toLowerCase()).not.toContain(`</${tag}`);
});

test('the module in dist/ finds both files', async () => {
  expect(await exportsOf(path.join(PROJECT, 'dist', FOLDER), 'assets.js')).toEqual({ SCRIPT, STYLE });
});

test('a checkout with CRLF line ends gives the same text, and so the same hashes', async () => {
  const checkout = scratch();
  for (const name of ['assets.ts', 'report.css', 'report.js']) {
    const text = readFileSync(path.join(PROJECT, 'src', FOLDER, name), 'utf8');
    writeFileSync(path.join(checkout, name), text.replace(/\r?\n/g, '\r\n'));
  }
  const assets = await exportsOf(checkout, 'assets.ts');
  expect(assets).toEqual({ SCRIPT, STYLE });
  expect(assets.STYLE + assets.SCRIPT).not.toContain('\r');
});
