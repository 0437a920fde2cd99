import { cpSync, readdirSync, readFileSync } from 'node:fs';
import path from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { parse } from 'yaml';
import { CosignSigner, VULN } from '../support/cosign.ts';
import { generatedSchemas } from '../support/generated.ts';
import { gpgSigner } from '../support/gpg.ts';
import { outcomeWith } from '../support/judge.ts';
import { BIN, countersign, PROJECT, run, scratch, start, until } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { asVuln, FINDINGS, REPORTS } from '../support/scans.ts';

const EXAMPLES = path.join(PROJECT, 'examples');
const folders = readdirSync(EXAMPLES, { withFileTypes: true }).flatMap((entry) =>
  entry.isDirectory() ? entry.name : [],
);
const read = (...parts) => readFileSync(path.join(PROJECT, ...parts), 'utf8');

test.each(folders)('examples/%s loads with no warning', async (folder) => {
  const copy = scratch({ 'RPM-GPG-KEY-redhat-release': (await gpgSigner()).armored });
  cpSync(path.join(EXAMPLES, folder), copy, { recursive: true });
  expect(await countersign(['policy', 'check', '--strict', copy])).toMatchObject({ status: 0, stderr: '' });
});

test.each([
  [
    'sbom',
    'https://spdx.dev/Document',
    (name) => ({ packages: [{ name: 'zlib' }, { name }] }),
    ['log4j-api', 'log4j-core'],
  ],
  [
    'slsa-provenance',
    'https://slsa.dev/provenance/v1',
    (name) => ({
      buildDefinition: { externalParameters: { workflow: { repository: `https://github.com/example/${name}` } } },
    }),
    ['app', 'fork'],
  ],
  ['fresh-scan', VULN, (findings) => asVuln(REPORTS.trivyJson(findings)), [FINDINGS.slice(1), FINDINGS]],
])('the conditions of examples/%s tell good from bad', async (folder, predicateType, predicateOf, names) => {
  const [registry, signer] = [await Registry.start(), new CosignSigner()];
  onTestFinished(registry.close);
  const [[written]] = Object.values(parse(read('examples', folder, 'policy.yaml')).transports.docker);
  const requirement = signer.requirement({
    type: 'attested',
    predicateType: written.predicateType,
    conditions: written.conditions,
  });
  const outcomes = names.map(async (name) =>
    outcomeWith(registry)(
      await signer.bundle(registry.push(), { predicateType, predicate: predicateOf(name) }),
      requirement,
    ),
  );
  expect(await Promise.all(outcomes)).toEqual(['allow', 'condition-failed']);
});

test.each(Object.entries(generatedSchemas()))('%s is current (npm run generate)', (file, expected) => {
  expect(read(file)).toBe(expected);
});

test('the demo prints each verdict, and can stay up for curl', async () => {
  const demo = path.join(EXAMPLES, 'demo.ts');
  const { status, stdout } = await run(process.execPath, [demo]);
  expect(status).toBe(0);
  expect(stdout.match(/^ADMITTED/gm).length).toBe(2);
  expect(stdout.match(/^REFUSED/gm).length).toBe(3);
  expect(stdout).toMatch(/3 of 4 images are now verified[^]*# CONFIRM[^]*subjectRegExp/);
  const kept = start(process.execPath, [demo, '--keep']);
  await until('the curl line', () => /^curl .*\/validate$/m.test(kept.stdout));
  expect(await kept.stop('SIGTERM')).toBe(0);
});

test('on an old Node the command says so in one line', async () => {
  const pretend = 'data:text/javascript,Object.defineProperty(process.versions, "node", { value: "20.20.2" })';
  expect(await run(process.execPath, ['--import', pretend, BIN, '--version'])).toEqual({
    status: 2,
    stdout: '',
    stderr: 'countersign needs Node.js 24.15 or newer, and this is 20.20.2\n',
  });
});
