// One namespace makes a replica wait for the API server or a credential provider, and another's pod is admitted meanwhile.
import { chmodSync, readFileSync } from 'node:fs';
import { afterAll, afterEach, expect, test } from 'vitest';
import { CosignSigner } from '../support/cosign.ts';
import { range } from '../support/floods.ts';
import { scoped } from '../support/judge.ts';
import { FakeKubeApi, policyConfigMap, pullSecret } from '../support/kube-api.ts';
import { scratch } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { containers, pod, podWith, startWebhook } from '../support/webhook.ts';

const API_VERSION = 'credentialprovider.kubelet.k8s.io/v1';
const login = { username: 'robot', password: 'top-secret' };
const registries = await Promise.all(
  range(7, () => Registry.start({ auth: 'basic', users: { robot: login.password } })),
);
const [withSecret, ofShop, ...ofNoisy] = registries;
const [api, ci] = [await FakeKubeApi.start(), new CosignSigner()];
afterAll(() => Promise.all([api, ...registries].map((each) => each.close())));
afterEach(() => (api.intercept = undefined));

const provider = {
  name: 'plugin',
  apiVersion: API_VERSION,
  matchImages: [ofShop, ...ofNoisy].map(({ host }) => host),
  defaultCacheDuration: '1h',
};
const folder = scratch({
  plugin: `#!/bin/sh
    cd "$(dirname "$0")"
    if grep -q noisy; then echo >>hung; exec sleep 5; fi
    cat answer`,
  hung: '',
  answer: {
    apiVersion: API_VERSION,
    kind: 'CredentialProviderResponse',
    cacheKeyType: 'Registry',
    auth: { [ofShop.host]: login },
  },
  'config.json': { apiVersion: 'kubelet.config.k8s.io/v1', kind: 'CredentialProviderConfig', providers: [provider] },
});
chmodSync(`${folder}/plugin`, 0o755);
api.put(
  'configmaps',
  policyConfigMap('countersign', 'main', {
    'registries.conf': registries.map(({ policyFiles }) => policyFiles['registries.conf']).join(''),
    'policy.json': scoped({}, ci.requirement()),
  }),
);
const webhook = await startWebhook([
  ...['--kubeconfig', api.kubeconfig],
  ...['--credential-provider-config', `${folder}/config.json`, '--credential-provider-bin-dir', folder],
]);
const requestsFor = (path) => api.requests.filter((request) => request.includes(path)).length;

test('reads of pull Secrets', async () => {
  api.intercept = ({ url }) => url.includes('/noisy/secrets/');
  api.put('secrets', pullSecret('shop', 'pull', { [withSecret.host]: login }));
  const image = await ci.sign(withSecret.push());
  const listing = (names) =>
    podWith({ containers: containers(image), imagePullSecrets: names.map((name) => ({ name })) });
  const noisy = webhook.validate(listing(range(64, (number) => `pull-${number}`)), { namespace: 'noisy' });
  await expect.poll(() => requestsFor('/noisy/secrets/')).toBe(16);
  expect((await webhook.validate(listing(['pull']), { namespace: 'shop' })).allowed).toBe(true);
  expect((await noisy).allowed).toBe(false);
});

test('runs of a credential provider', async () => {
  const image = await ci.sign(ofShop.push());
  const hungCount = () => readFileSync(`${folder}/hung`).length;
  await webhook.validate(pod(...ofNoisy.map((registry) => registry.push('noisy/app'))), {
    namespace: 'noisy',
    timeout: '1s',
  });
  await expect.poll(hungCount).toBe(2);
  expect(await webhook.admits(image, { namespace: 'shop' })).toBe(true);
  expect(hungCount()).toBe(2);
});

test('Events about invalid policies', async () => {
  api.intercept = ({ url }) => url.includes('/noisy/events');
  const putInvalid = (namespace, name) =>
    api.put('configmaps', policyConfigMap(namespace, name, { 'policy.json': '{' }));
  for (const name of range(20, (number) => `broken-${number}`)) putInvalid('noisy', name);
  await expect.poll(() => webhook.metric('countersign_policies', { state: 'invalid' })).toBe(20);
  putInvalid('shop', 'broken');
  await expect.poll(() => [...api.all('events').values()]).toMatchObject([{ metadata: { namespace: 'shop' } }]);
  expect(requestsFor('/noisy/events')).toBe(2);
});
