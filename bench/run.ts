// npm run bench [-- ROW…] [-- --soak]. It runs where only loopback exists, and prints a Markdown table.
import { availableParallelism, cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { fillNpmCache } from '../test/e2e/support/images.ts';
import { must } from '../test/support/process.ts';
import { buildTools, installPackages, runIsolated } from '../test/e2e/support/tools.ts';

const ROWS = [
  'warm',
  'cold',
  'cpu',
  'burst',
  'scale',
  'footprint',
  'memory',
  'large',
  'audit',
  'draft',
  'diff',
  'cluster',
];
const { values, positionals } = parseArgs({ allowPositionals: true, options: { soak: { type: 'boolean' } } });
const unknown = positionals.find((name) => !ROWS.includes(name));
if (unknown) throw new Error(`there is no benchmark ${unknown}; choose from ${ROWS.join(', ')}`);

if (!process.env.COUNTERSIGN_TEST_ISOLATED) {
  await installPackages({ wrk: 'wrk', skopeo: 'skopeo', gnupg: 'gpg', iproute2: 'ip' });
  await buildTools(['cosign']);
  if (positionals.length === 0 || positionals.includes('cluster')) {
    await installPackages();
    await buildTools();
    await fillNpmCache();
  }
  // npm's cache, from which the image is built, is keyed by the registry that filled it.
  const env = { TEST_NPM_REGISTRY: (await must('npm', ['config', 'get', 'registry'], { inherit: true })).trim() };
  process.exit(await runIsolated(process.execPath, ['--no-warnings', ...process.argv.slice(1)], env));
}

console.log(`${availableParallelism()} cores, ${cpus()[0].model}, Node ${process.versions.node}\n`);
console.log('| Work | Measured | Target | |\n| --- | --- | --- | --- |');
for (const name of positionals.length > 0 ? positionals : ROWS) {
  const { measure } = await import(`./rows/${name}.ts`);
  for await (const { work, measured, target, holds } of measure(values)) {
    console.log(`| ${work} | ${measured} | ${target ?? 'none'} | ${target ? (holds ? 'holds' : 'MISS') : ''} |`);
  }
}
process.exit();
