// Each command that the manual prints, run as it is printed. The last test names those that are not run here.
import { chmodSync, readFileSync } from 'node:fs';
import path from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { SUBJECT } from '../../support/notation.ts';
import { codeBlocks, PAGES, shellBlock, shellBlocks, withKey } from '../../support/pages.ts';
import { certify } from '../../support/pki.ts';
import { must, PROJECT, scratch, writeFiles } from '../../support/process.ts';
import { deployment, localCertificate } from '../../support/webhook.ts';
import { Cluster } from '../support/cluster/cluster.ts';
import { Release } from '../support/cluster/release.ts';
import { readersShell } from '../support/docs.ts';
import { notationWith } from '../support/real-notation.ts';

const cluster = await Cluster.start('manual');
const [{ registry }, installation] = [cluster, await Release.prepare(cluster)];
const app = await registry.push('team/app');
const root = await certify({ ca: true });
const notation = notationWith(await certify({ issuer: root, subject: SUBJECT, usages: ['codeSigning'] }), root);
const [tls, etcContainers, gnupgHome] = [await localCertificate(), scratch(), scratch()];
chmodSync(gnupgHome, 0o700);
afterAll(() =>
  Promise.all([cluster.stop(), must('gpgconf', ['--kill', 'gpg-agent'], { env: { GNUPGHOME: gnupgHome } })]),
);

const shell = readersShell({
  etcContainers,
  env: {
    ...cluster.env,
    COSIGN_PASSWORD: '',
    GNUPGHOME: gnupgHome,
    SSL_CERT_FILE: path.join(registry.home, 'certs/ca.crt'),
    STORAGE_DRIVER: 'vfs',
    XDG_CONFIG_HOME: notation.home,
  },
  files: {
    'sbom.spdx.json': { spdxVersion: 'SPDX-2.3' },
    'manifests/app.yaml': deployment('app', app),
    'ca.pem': root.pem,
    'tls.crt': tls.cert,
    'tls.key': tls.key,
  },
});
const saved = (name) => readFileSync(path.join(shell.cwd, name), 'utf8');
const yamlWith = (page, text) => codeBlocks(page, 'yaml').find((block) => block.includes(text));

const ran = new Set();
/** Runs the block that holds `text`, and expects each line of it to succeed. Gives the output. */
async function follow(page, text, { before = '', after = '' } = {}) {
  const block = shellBlock(page, text);
  ran.add(block);
  const { status, stdout, stderr } = await shell(
    `set -e\n${before}\n${block.replaceAll('sha256:DIGEST', app.digest).trim()}${after}`,
  );
  expect(status, stderr + stdout).toBe(0);
  return stdout;
}

/** The status of `verify`, under the requirement that ends a signing recipe. */
async function verifyAsRecipe(type, files = {}) {
  writeFiles(shell.cwd, { ...files, 'policy.yaml': `default:\n${yamlWith('docs/signing.md', `type: ${type}`)}` });
  return (await shell(`countersign verify --policy . ${app.ref}`)).status;
}

test('the GPG recipe', async () => {
  const stores = yamlWith('docs/signing.md', 'lookaside-staging');
  writeFiles(etcContainers, {
    'registries.d/team.yaml': stores,
    'policy.json': { default: [{ type: 'insecureAcceptAnything' }] },
  });
  // The staging folder is the one that the registry's lookaside publishes, and gpg asks for no passphrase.
  const before = `mount -t tmpfs tmpfs /var/lib && mkdir -p /var/lib/containers/sigstore
    mount --bind ${registry.signatures} /var/lib/containers/sigstore
    gpg() { command gpg --batch --passphrase '' "$@"; }
    ln -s ${app.layout.directory} layout && podman tag $(podman pull --quiet oci:layout) ${app.ref}`;
  await follow('docs/signing.md', 'podman push', { before });
  expect(await verifyAsRecipe('signedBy', { 'stores.yaml': registry.policyFiles['stores.yaml'] })).toBe(0);
  // podman writes the manifest anew, so the tag has moved.
  app.digest = (
    await registry.call(`/v2/${app.path}/manifests/1.0`, {
      headers: { accept: 'application/vnd.oci.image.manifest.v1+json' },
    })
  ).headers['docker-content-digest'];
});

test('the cosign recipe, offline as it describes', async () => {
  const before = `cosign() {
    if [ "$1" = generate-key-pair ]; then command cosign "$@"; else command cosign "$@" --use-signing-config=false --tlog-upload=false; fi
  }`;
  await follow('docs/signing.md', 'cosign generate-key-pair', { before });
  expect(await verifyAsRecipe('cosignSigned')).toBe(0);
});

test('the Notation recipe', async () => {
  expect(await verifyAsRecipe('notationSigned')).toBe(1);
  await follow('docs/signing.md', 'notation sign');
  expect(await verifyAsRecipe('notationSigned')).toBe(0);
  expect(await follow('docs/signing.md', 'countersign inspect')).toContain('CN=release');
});

test("the README's policy admits that image, in the commands that need no cluster", async () => {
  const files = { 'policy.yaml': yamlWith('README.md', 'cosignSigned'), 'cosign.pub': saved('cosign.pub') };
  writeFiles(path.join(shell.cwd, 'my-policy'), files);
  await shell('rm -r /etc/containers/* && cp my-policy/* /etc/containers');
  const kyverno = yamlWith('docs/migrating.md', 'verifyImages:');
  writeFiles(shell.cwd, { 'kyverno.yaml': withKey(kyverno, saved('cosign.pub')) });
  expect(await follow('docs/policy.md', 'my-policy')).toContain(app.digest);
  expect(await follow('docs/commands.md', 'countersign verify')).toContain('"allowed": true');
  expect(await follow('docs/commands.md', 'countersign inspect')).toContain('type: cosignSigned');
  expect(await follow('docs/commands.md', 'countersign policy check')).toContain('mode: warn');
  expect(await follow('examples/README.md', 'policy check')).toContain('valid');
  const after =
    ' &\ntrap "kill $!" EXIT; curl --silent --fail --retry 30 --retry-all-errors --retry-delay 1 http://127.0.0.1:8080/readyz';
  expect(await follow('docs/commands.md', 'countersign serve', { after })).toContain('policy loaded');
  const before = `shopt -s expand_aliases; cd ${PROJECT}; PATH=/nowhere`;
  expect(await follow('docs/commands.md', 'alias', { before, after: '\ncountersign --version' })).toMatch(/^\d+\.\d+/);
});

test("the chart installs, takes a policy from its values and enforces it, with the README's refusal", async () => {
  await cluster.addNamespace('shop');
  expect(await follow('docs/chart.md', 'helm show values')).toContain('failurePolicy: Fail');
  expect(await follow('docs/chart.md', 'helm test')).toMatch(/Phase: +Succeeded/);
  await installation.trustRegistry();
  await follow('docs/chart.md', 'mode=enforce');
  await expect.poll(() => cluster.trial('shop', app)).toContain('untrusted-signer');

  await installation.changingPolicy(() => shell('countersign policy import my-policy | kubectl apply -f -'));
  const web = await registry.push('team/web');
  await installation.upgrade({ createPolicy: false });
  const [, command, refusal] = /^\$ (.*?)\n(.*)/s.exec(codeBlocks('README.md', 'console')[0]);
  await expect
    .poll(async () => (await shell(command)).stderr.replace(web.digest, 'sha256:c0eef870…').trim())
    .toBe(refusal.replaceAll('\n', ' ').trim());
});

test('audit, a namespace policy, and the Events of lapsed trust', async () => {
  await cluster.run('shop', app);
  await cluster.readyPods('shop', 'run', 1);
  await shell('countersign policy import my-policy > policy.yaml');
  expect(await follow('docs/commands.md', 'countersign audit')).toContain('Enforcing, and every workload passes');
  await follow('docs/chart.md', 'charts/countersign-policy');
  await expect.poll(() => cluster.trial('shop', app)).toContain('shop/team-policy');
  await shell('countersign audit --events');
  expect(await follow('docs/operations.md', 'kubectl get events')).toContain('ImageNoLongerTrusted');
});

test('the way out of a lock-out, the way back, and an upgrade', async () => {
  await follow('docs/operations.md', 'kubectl delete');
  await expect.poll(() => cluster.trial('shop', app)).toBe('admitted');
  await follow('docs/operations.md', 'helm upgrade');
  await expect.poll(() => cluster.trial('shop', app), { timeout: 90_000 }).toContain('shop/team-policy');
  expect(await follow('docs/upgrading.md', 'helm upgrade')).toContain('STATUS: deployed');
});

test("replacing the chart's objects wipes what the replicas wrote, and they put the rules back", async () => {
  await installation.rolledOut();
  const NS = '--namespace countersign';
  const { stdout, stderr } = await shell(
    `helm get manifest countersign ${NS} | kubectl replace ${NS} --filename - --output json`,
  );
  const replaced = stdout.split(/^(?=\{)/m).flatMap((text) => JSON.parse(text).items ?? JSON.parse(text));
  const named = (kind, name) => replaced.find((each) => each.kind === kind && each.metadata.name === name);
  const [webhook] = named('ValidatingWebhookConfiguration', 'countersign').webhooks;
  expect(webhook.rules, stderr).toBeUndefined();
  expect(webhook.clientConfig.caBundle).toBeUndefined();
  expect(named('Secret', 'countersign-tls').data).toBeUndefined();
  expect(named('ConfigMap', 'countersign-receipts-0').data).toBeUndefined();
  await expect.poll(() => cluster.trial('shop', app), { timeout: 90_000 }).toContain('shop/team-policy');
});

test('every other command is run by another test, or cannot run here', () => {
  const elsewhere = [
    // adoption.test.ts, drafting.test.ts, incidents.test.ts, migrating.test.ts and install.test.ts
    ...['helm install', 'policy draft', 'countersign audit\n', '--mode enforce'].map((text) =>
      shellBlock('README.md', text),
    ),
    ...shellBlocks('docs/drafting.md'),
    ...shellBlocks('docs/publishers.md'),
    ...shellBlocks('docs/adoption.md'),
    ...shellBlocks('docs/incidents.md'),
    ...shellBlocks('docs/migrating.md'),
    // gitops.test.ts
    ...shellBlocks('docs/gitops.md'),
    shellBlock('docs/upgrading.md', 'kubectl annotate'),
    // examples.test.ts runs the demo, and package.test.ts installs the package, though not globally.
    shellBlock('README.md', 'npm run demo'),
    shellBlock('docs/commands.md', 'npm pack'),
  ];
  const impossible = [
    // These need Docker and public base images, or an account with a cloud.
    shellBlock('docs/chart.md', 'docker build'),
    ...['aws eks', 'gcloud', 'az identity', 'cloud.yaml'].map((text) => shellBlock('docs/clouds.md', text)),
  ];
  const known = new Set([...ran, ...elsewhere, ...impossible]);
  expect(PAGES.flatMap(shellBlocks).filter((block) => !known.has(block))).toEqual([]);
});
