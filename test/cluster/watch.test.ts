import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { KubeApi } from '../../src/cluster/api.ts';
import { SupervisedWatch } from '../../src/cluster/supervised-watch.ts';
import { ACCEPT, REJECT, scoped } from '../support/judge.ts';
import { FakeKubeApi, policyConfigMap } from '../support/kube-api.ts';
import { pod, startWebhook } from '../support/webhook.ts';

const object = (name) => ({ metadata: { name } });
const policy = (requirement) => policyConfigMap('countersign', 'main', { 'policy.json': scoped({}, requirement) });

async function startApi() {
  const api = await FakeKubeApi.start();
  onTestFinished(api.close);
  return api;
}

async function watchNamespaces(api) {
  const [seen, stop] = [new Set(), new AbortController()];
  onTestFinished(() => stop.abort());
  const options = {
    api: await KubeApi.connect(api.kubeconfig),
    log: { warn() {} },
    signal: stop.signal,
    resource: '/api/v1/namespaces',
    query: { limit: '2' },
    watchSeconds: 1,
  };
  const watch = new SupervisedWatch({
    ...options,
    onChange: (key) => seen.add(key),
    onRemove: (key) => seen.delete(key),
  });
  await watch.synced;
  return { watch, seen: () => [...seen].sort().join('') };
}

describe('the watch catches up with what it missed', () => {
  const each = (fault) => (api) => api.watchers.forEach(({ response }) => fault(response));
  test.each([
    ['a reset', each((response) => response.socket.destroy())],
    ['an expired version', (api) => api.emit('namespaces', 'ERROR', { kind: 'Status', code: 410 })],
    ['a damaged event', each((response) => response.write('{"type":\n'))],
    ['silence', (api) => (api.isSilent = true)],
    [
      'a run of 500s',
      (api) => {
        let left = 4;
        api.intercept = (_, response) => left-- > 0 && response.writeHead(500).end();
      },
    ],
  ])('after %s', async (_, fault) => {
    const api = await startApi();
    for (const name of 'abc') api.put('namespaces', object(name));
    const { seen } = await watchNamespaces(api);
    await expect.poll(() => api.watchers.size).toBe(1);
    expect(seen()).toBe('abc');
    api.remove('namespaces', '/a', { silently: true });
    api.put('namespaces', object('d'), { silently: true });
    fault(api);
    await expect.poll(seen).toBe('bcd');
  });
});

test('a quiet watch stays young, and one that ends at once is not retried in a storm', async () => {
  const api = await startApi();
  const { watch } = await watchNamespaces(api);
  await expect.poll(() => api.requests.length).toBeGreaterThan(3);
  await expect.poll(() => watch.ageSeconds).toBeLessThan(1.2);
  api.intercept = (request, response) => request.url.includes('watch=') && response.end();
  api.requests.length = 0;
  await sleep(2500);
  expect(api.requests.length).toBeLessThan(12);
});

test('the webhook is unready and admits nothing until the first list, then outlives the API server', async () => {
  const api = await startApi();
  api.put('configmaps', policy(ACCEPT));
  api.intercept = (_, response) => response.writeHead(503).end();
  const webhook = await startWebhook(['--kubeconfig', api.kubeconfig], { ready: false });
  expect((await webhook.ops('/readyz')).status).toBe(503);
  expect((await webhook.validate(pod('a.example/app'), { timeout: '1s' })).status.message).toContain('still loading');
  api.intercept = undefined;
  await expect.poll(async () => (await webhook.ops('/readyz')).status).toBe(200);

  await api.close();
  await expect.poll(() => webhook.metric('countersign_policy_watch_age_seconds')).toBeGreaterThan(2);
  expect(await webhook.admits('a.example/app')).toBe(true);
  expect((await webhook.ops('/readyz')).status).toBe(200);

  api.put('configmaps', policy(REJECT));
  await once(api.server.listen(api.port, '127.0.0.1'), 'listening');
  await expect.poll(() => webhook.admits('a.example/app')).toBe(false);
  expect(JSON.stringify(webhook.logs())).not.toContain('api-token');
  await webhook.stop();
});
