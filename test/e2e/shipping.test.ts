import { readFileSync } from 'node:fs';
import path from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { DAY, gpgSigner } from '../support/gpg.ts';
import { scoped } from '../support/judge.ts';
import { FakeKubeApi, policyConfigMap } from '../support/kube-api.ts';
import { must, PROJECT, run } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { sample, startWebhook } from '../support/webhook.ts';
import { chart } from './support/cluster.ts';
import { renderDeployManifests } from './support/deploy.ts';
import { tool } from './support/tools.ts';

const read = (file) => readFileSync(path.join(PROJECT, file), 'utf8');
const template = (name, values) =>
  run(tool('helm'), ['template', 'countersign', chart(name), '-n', 'countersign', '--set', values]);
const render = async (values) =>
  parseAllDocuments((await template('countersign', values)).stdout).map((document) => document.toJS());
const ofKind = (objects, wanted) => objects.filter((object) => object?.kind === wanted);

test('deploy/ is what the chart renders (npm run generate)', async () => {
  expect(read('deploy/countersign.yaml')).toBe(await renderDeployManifests());
});

test('the charts lint, share their policy template, and carry the version of the package', async () => {
  for (const name of ['countersign', 'countersign-policy']) {
    expect(
      await must(tool('helm'), ['lint', '--strict', chart(name), '--set', 'policy.default[0].type=reject']),
    ).toContain('0 chart(s) failed');
  }
  expect(read('charts/countersign-policy/templates/_policy.tpl')).toBe(
    read('charts/countersign/templates/_policy.tpl'),
  );
  expect(parse(read('charts/countersign/Chart.yaml')).appVersion).toBe(JSON.parse(read('package.json')).version);
});

test('the workflows lint', async () => {
  expect(
    await run(tool('actionlint'), ['.github/workflows/ci.yml', '.github/workflows/release.yml'], { cwd: PROJECT }),
  ).toEqual({ status: 0, stdout: '', stderr: '' });
});

test.each([
  ['countersign', 'mode=enforced', 'mode'],
  ['countersign', 'replica=3', 'replica'],
  ['countersign', 'image.digest=latest', 'digest'],
  ['countersign', 'settings.mode=warn', 'settings'],
  ['countersign', 'settings.onErorr=allow', 'onErorr'],
  ['countersign', 'tls.source=secret', 'is required when tls.source is secret'],
  ['countersign-policy', 'mode=warn', 'a policy is required'],
])('%s refuses %s', async (name, values, cause) =>
  expect(await template(name, values)).toMatchObject({ status: 1, stderr: expect.stringContaining(cause) }),
);

test('a digest pins the image, pin=false drops the mutating webhook, and cert-manager takes over TLS', async () => {
  const digest = `sha256:${'1'.repeat(64)}`;
  const objects = await render(`image.digest=${digest},pin=false,tls.source=certManager`);
  const { containers, volumes } = ofKind(objects, 'Deployment')[0].spec.template.spec;
  expect(containers[0].image).toMatch(new RegExp(`@${digest}$`));
  expect([containers[0].args.includes('--pin'), ofKind(objects, 'MutatingWebhookConfiguration')]).toEqual([false, []]);
  const certificate = ofKind(objects, 'Certificate').find(({ spec }) =>
    spec.dnsNames?.includes('countersign.countersign.svc'),
  );
  expect(volumes.at(-1).secret.secretName).toBe(certificate.spec.secretName);
  expect(ofKind(objects, 'Issuer').map(({ metadata }) => metadata.name)).toContain(certificate.spec.issuerRef.name);
  expect(ofKind(objects, 'ValidatingWebhookConfiguration')[0].metadata.annotations).toEqual({
    'cert-manager.io/inject-ca-from': `countersign/${certificate.metadata.name}`,
  });
  expect(JSON.stringify(ofKind(objects, 'ClusterRole'))).not.toContain('webhookconfigurations');
});

test('each metric that the alerts, the dashboard and the docs name is exported', async () => {
  const objects = await render('alerts.enabled=true,dashboard.enabled=true,serviceMonitor.enabled=true');
  const dashboard = JSON.parse(
    ofKind(objects, 'ConfigMap').find(({ data }) => data['countersign.json']).data['countersign.json'],
  );
  const queries = [
    ...ofKind(objects, 'PrometheusRule')[0].spec.groups[0].rules,
    ...dashboard.panels.flatMap(({ targets }) => targets),
  ].map(({ expr }) => expr);
  const names = [...new Set([...queries, read('docs/operations.md')].join().match(/countersign_\w+/g))];
  expect(names.length).toBeGreaterThan(10);
  const [service] = ofKind(objects, 'Service');
  const { selector, endpoints } = ofKind(objects, 'ServiceMonitor')[0].spec;
  expect(service).toMatchObject({
    metadata: { labels: selector.matchLabels },
    spec: { ports: expect.arrayContaining([expect.objectContaining({ name: endpoints[0].port })]) },
  });

  const [registry, api, release] = [
    await Registry.start(),
    await FakeKubeApi.start(),
    await gpgSigner({ keyExpirationTime: (99 * DAY) / 1000 }),
  ];
  const policy = scoped(
    { 'public.example': { type: 'cosignSigned', keyless: { issuer: 'i', subject: 's' } } },
    release.requirement(),
  );
  api.put('configmaps', policyConfigMap('countersign', 'main', { ...registry.policyFiles, 'policy.json': policy }));
  api.put('configmaps', policyConfigMap('team', 'broken', {}));
  const webhook = await startWebhook(['--kubeconfig', api.kubeconfig]);
  onTestFinished(() => Promise.all([webhook.stop(), registry.close(), api.close()]));
  await webhook.admits(registry.push());
  const scrape = await (await webhook.ops('/metrics')).text();
  expect(names.filter((name) => (sample(scrape, name) ?? sample(scrape, `${name}_count`)) === undefined)).toEqual([]);
});
