import { readdirSync } from 'node:fs';
import { afterAll, beforeEach, expect, test } from 'vitest';
import { parse } from 'yaml';
import { nameCluster } from '../../src/audit/collect/cluster-name.ts';
import { foldCommand } from '../../src/audit/output/fold.ts';
import { CosignSigner } from '../support/cosign.ts';
import { gpgSigner } from '../support/gpg.ts';
import { ACCEPT, scoped } from '../support/judge.ts';
import { FakeKubeApi, policyConfigMap } from '../support/kube-api.ts';
import { countersign, run, scratch } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { runningPod } from '../support/running-pods.ts';

const [registry, api] = [await Registry.start(), await FakeKubeApi.start()];
afterAll(() => Promise.all([registry.close(), api.close()]));
const ci = new CosignSigner();
const policyFiles = (requirements = ci.requirement()) => ({
  ...registry.policyFiles,
  'policy.json': scoped({ [registry.host]: requirements }),
});
const install = (files) => api.put('configmaps', policyConfigMap('countersign', 'main', files));
const audit = (flags = [], env = {}) => countersign(['audit', '--kubeconfig', api.kubeconfig, ...flags], { env });
const report = async () => JSON.parse((await audit(['-o', 'json'])).stdout);

function deploy(namespace, owner, ...images) {
  const containers = images.map((image, index) => ({ name: `c${index}`, image: image.ref ?? image }));
  api.put('pods', runningPod({ namespace, owner, name: `${owner}-1`, image: '', spec: { containers } }));
}

/** Pastes a command into a shell in which each tool only prints its arguments. */
async function paste(command, env) {
  const tools = ['cosign', 'skopeo', 'kubectl', 'countersign'].map((tool) => `${tool}() { printf '%s\\n' "$@"; }`);
  const cwd = scratch();
  const { status, stdout } = await run('sh', ['-c', [...tools, command].join('\n')], { cwd, env });
  return { status, words: stdout.split('\n').slice(0, -1), files: readdirSync(cwd) };
}

beforeEach(() => {
  api.objects.clear();
  install(policyFiles());
});

test('a workload is freed by the last fix that it needs, and fixes that work together are not buried', async () => {
  const [proxy, logs, app] = ['proxy', 'logs', 'app'].map((name) => registry.push(`team/${name}`));
  for (const owner of ['a', 'b', 'c', 'd']) deploy('shop', owner, proxy, logs);
  deploy('shop', 'e', proxy);
  deploy('shop', 'f', app);
  const { fixes, workloads } = await report();
  expect(fixes.map(({ title, blocks, frees }) => [title, blocks, frees])).toEqual([
    [`Sign ${proxy.name}`, 5, 1],
    [`Sign ${logs.name}`, 4, 4],
    [`Sign ${app.name}`, 1, 1],
  ]);
  expect(workloads.map(({ fixes }) => fixes.join())).toEqual(['1,2', '1,2', '1,2', '1,2', '1', '3']);
  await ci.sign(proxy);
  expect((await report()).summary.allow).toBe(fixes[0].frees);
});

test('of thousands of fixes the terminal shows five, and the page all', async () => {
  for (let index = 0; index < 5000; index++)
    deploy('shop', `app-${index}`, `other.invalid/app-${Math.min(index, 4000)}`);
  const { stdout } = await audit();
  expect(stdout.replaceAll('\n', ' ')).toContain('The first 5 of 4001 fixes free 1004 of these 5000.');
  expect(stdout.match(/^Fix \d+\./gm)).toHaveLength(5);
  expect((await audit(['-o', 'html'])).stdout.match(/id="fix-/g)).toHaveLength(4001);
});

test('an image that two policies refuse needs a fix for each', async () => {
  api.put('configmaps', policyConfigMap('shop', 'strict', { 'policy.json': scoped({}) }));
  deploy('shop', 'web', registry.push());
  expect((await report()).fixes.map(({ frees, exceptions }) => [frees, exceptions[0].policy])).toEqual([
    [0, 'countersign/main'],
    [1, 'shop/strict'],
  ]);
});

test('the exceptions, pasted from a narrow terminal, load and free those workloads and no others', async () => {
  const [tagged, pinned] = [registry.push(), registry.push()];
  const files = policyFiles();
  files['registries.conf'] += '[aliases]\n"redis" = "other.invalid/redis"\n';
  install(files);
  deploy('no', 'tagged', tagged, 'redis');
  deploy('123', 'pinned', pinned.pinned);
  deploy('shop', 'gone', `${tagged.name}:gone`);
  const { stdout } = await audit([], { COLUMNS: '50' });
  const blocks = stdout.split('\n\n').filter((block) => block.startsWith('exceptions:'));
  expect(blocks.flatMap((block) => parse(block, { version: '1.1' }).exceptions[0].namespaces)).toContain('no');
  const merged = blocks.map((block) => block.replace('exceptions:\n', '')).join('\n');
  install({ ...files, 'countersign.yaml': `exceptions:\n${merged}` });
  expect(await audit()).toMatchObject({
    status: 0,
    stderr: '',
    stdout: expect.stringMatching(/^Enforcing, and every workload passes/),
  });

  deploy('shop', 'elsewhere', tagged);
  deploy('no', 'newer', registry.push(tagged.path, '2.0'));
  expect((await report()).summary).toMatchObject({ allow: 3, deny: 2 });
});

test('the signing command fits the scope, and stops if its key is not set', async () => {
  const image = registry.push();
  deploy('shop', 'web', image);
  const annotation = `it's $(touch ran) "x"`;
  install(policyFiles(ci.requirement({ annotations: { team: annotation } })));
  const [command] = (await report()).fixes[0].commands;
  for (const width of [40, 80, 400]) {
    expect(await paste(foldCommand(command, width), { COSIGN_KEY: 'my key' })).toEqual({
      status: 0,
      words: ['sign', '--key', 'my key', '-a', `team=${annotation}`, image.byDigest],
      files: [],
    });
  }
  expect((await paste(command)).words).toEqual([]);

  install(policyFiles({ type: 'signedBy', keyType: 'GPGKeys', keyData: btoa((await gpgSigner()).armored) }));
  const { words } = await paste((await report()).fixes[0].commands[0], { GPG_KEY: 'F00D' });
  const place = `docker://${image.byDigest}`;
  expect(words.slice(-6)).toEqual(['--sign-by', 'F00D', '--sign-identity', image.ref, place, place]);
});

test('a scope that asks for more than a signature says so', async () => {
  deploy('shop', 'web', registry.push());
  const attested = ci.requirement({ type: 'attested', predicateType: 'spdxjson' });
  install(policyFiles([ci.requirement(), attested, { type: 'nonRootUser' }]));
  const [{ title, commands, notes }] = (await report()).fixes;
  expect(commands).toEqual([expect.stringMatching(/^cosign sign /), expect.stringMatching(/^cosign attest /)]);
  expect(title).toEqual(expect.stringContaining('other rules'));
  expect(notes.at(-1)).toEqual(expect.stringContaining('nonRootUser'));
});

test('names cannot inject shell, markup or terminal escapes', async () => {
  const shell = `x'; touch ran; echo $(touch ran) \`touch ran\` "`;
  const hostile = `${shell}\ntouch ran\u001b[2J\u009b\u202e<img src=x>`;
  deploy(shell, shell, shell);
  deploy(hostile, hostile, hostile, await ci.bundle(registry.push(), { predicateType: hostile }));
  const commands = (await report()).fixes.flatMap((fix) => fix.commands).filter((each) => each.startsWith('kubectl'));
  const pasted = await Promise.all(commands.map((command) => paste(foldCommand(command, 40))));
  expect(pasted.map(({ status, words, files }) => [status, words.length, files])).toEqual(Array(2).fill([0, 5, []]));
  expect(pasted.map(({ words }) => words)).toContainEqual(['edit', '--namespace', shell, '--', `deployment/${shell}`]);

  const [text, html] = [
    await audit(['--cluster-name', hostile]),
    await audit(['-o', 'html', '--cluster-name', hostile]),
  ];
  expect((text.stdout + html.stdout).replaceAll('\n', '')).not.toMatch(/\p{C}/u);
  expect(html.stdout).not.toContain('<img');
});

test('an audit that could not check everything does not say that it is safe to enforce', async () => {
  deploy('shop', 'gone', `${registry.host}/team/gone:1.0`);
  expect((await audit()).stdout).toMatch(
    /^Enforcing, and not everything could be checked\. 1 of 1 workload could not be checked/,
  );
  install(policyFiles(ACCEPT));
  api.intercept = ({ url }, response) => url.includes('/cronjobs') && response.writeHead(403).end('{}');
  const { stdout } = await audit();
  api.intercept = undefined;
  expect(stdout).toMatch(/^Enforcing, and not everything could be checked.*may not list cronjobs/s);
});

test('the report names its cluster', async () => {
  expect((await report()).cluster).toEqual({ name: 'test', server: `127.0.0.1:${api.port}` });
  expect((await audit([], { COUNTERSIGN_CLUSTER_NAME: 'prod' })).stdout).toContain('Cluster prod.');
});

test.each([
  ['arn:aws:eks:eu-west-1:123456789012:cluster/prod', 'arn:aws:eks:eu-west-1:123456789012:cluster/prod'],
  ['https://kube.example/secret', 'kube.example'],
  ['kube.example/secret', 'kube.example'],
  ['admin:secret@kube.example', 'kube.example'],
  [undefined, 'kube.example'],
])('a cluster named %s is shown with no credential', (name, shown) => {
  const server = 'https://admin:secret@kube.example/secret?token=secret';
  expect(nameCluster({ server, name })).toEqual({ name: shown, server: 'kube.example' });
});
