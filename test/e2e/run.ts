// Installs and builds the real components, then runs the suite in a network of its own. Arguments go to Vitest.
import { must, PROJECT } from '../support/process.ts';
import { CGROUP_VERSION } from './support/cluster/cgroups.ts';
import { fillNpmCache } from './support/images.ts';
import { prepareInstalls } from './support/installs.ts';
import { buildTools, installPackages, installPythonTools, runIsolated, toolsFor } from './support/tools.ts';

const VITEST = 'node_modules/.bin/vitest';
const args = process.argv.slice(2);
// Ask Vitest which files the arguments select, and prepare only what those need. Kubernetes alone takes minutes to build.
const listed = await must(VITEST, ['list', '--project', 'e2e', ...args, '--filesOnly'], {
  cwd: PROJECT,
  inherit: true,
});
const files = listed.match(/test\/e2e\/\S+/g) ?? [];
const needsCluster = files.some((file) => file.startsWith('test/e2e/cluster/'));

await installPackages();
await Promise.all([buildTools(toolsFor({ needsCluster })), installPythonTools()]);
if (needsCluster || files.includes('test/e2e/image.test.ts')) await fillNpmCache();
const env = {
  TEST_INSTALLS: files.includes('test/e2e/package.test.ts') ? await prepareInstalls() : '',
  // npm's cache is keyed by the registry that filled it.
  TEST_NPM_REGISTRY: (await must('npm', ['config', 'get', 'registry'], { inherit: true })).trim(),
};
if (needsCluster) console.log(`the cluster's node will use cgroup v${CGROUP_VERSION}`);
process.exit(await runIsolated(VITEST, ['run', '--project', 'e2e', ...args], env));
