// Installs and builds the real components, then runs the suite in a network of its own. Arguments go to Vitest.
import { must } from '../support/process.ts';
import { CGROUP_VERSION } from './support/cluster/cgroups.ts';
import { fillNpmCache } from './support/images.ts';
import { prepareInstalls } from './support/installs.ts';
import { buildTools, installPackages, installPythonTools, runIsolated } from './support/tools.ts';

const args = process.argv.slice(2);
const filters = args.filter((arg) => !arg.startsWith('-'));
const isWanted = (pattern) => filters.length === 0 || filters.some((filter) => pattern.test(filter));
await installPackages();
await Promise.all([buildTools(), installPythonTools()]);
await fillNpmCache();
const env = {
  TEST_INSTALLS: isWanted(/package/) ? await prepareInstalls() : '',
  // npm's cache is keyed by the registry that filled it.
  TEST_NPM_REGISTRY: (await must('npm', ['config', 'get', 'registry'], { inherit: true })).trim(),
};
console.log(`the cluster's node will use cgroup v${CGROUP_VERSION}`);
process.exit(await runIsolated('node_modules/.bin/vitest', ['run', '--project', 'e2e', ...args], env));
