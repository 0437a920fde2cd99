// Installs and builds the real components, then runs the suite where only loopback exists. Arguments go to Vitest.
import { must } from '../support/process.ts';
import { prepareInstalls } from './support/installs.ts';
import { buildTools, installPackages, runIsolated } from './support/tools.ts';

const filters = process.argv.slice(2);
await installPackages();
await buildTools();
const needsInstalls = filters.length === 0 || filters.some((filter) => /package|image/.test(filter));
const env = needsInstalls && {
  TEST_INSTALLS: await prepareInstalls(),
  // npm's cache is keyed by the registry that filled it.
  TEST_NPM_REGISTRY: (await must('npm', ['config', 'get', 'registry'], { inherit: true })).trim(),
};
process.exit(await runIsolated('node_modules/.bin/vitest', ['run', '--project', 'e2e', ...filters], env));
