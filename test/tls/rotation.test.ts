import { X509Certificate } from 'node:crypto';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { KubeApi } from '../../src/cluster/api.ts';
import { nextTrust } from '../../src/cluster/webhooks/ca-bundle.ts';
import { nextTlsData } from '../../src/tls/rotation.ts';
import { TlsSecret } from '../../src/cluster/webhooks/tls-secret.ts';
import { DAY } from '../support/gpg.ts';
import { FakeKubeApi } from '../support/kube-api.ts';

const rules = { names: ['countersign.countersign.svc'], validityMs: 90 * DAY };
const authorities = (data) => data['ca.crt'].split(/(?=-----BEGIN)/).map((pem) => new X509Certificate(pem));
const trusts = (data, cert) => authorities(data).some(({ publicKey }) => new X509Certificate(cert).verify(publicKey));
afterEach(() => vi.useRealTimers());

test('a rotation publishes the next CA, waits, switches, and drops the old CA once it has expired', async () => {
  vi.useFakeTimers({ toFake: ['Date'] });
  const after = (days, data, publishedForMs = 0) => (
    vi.setSystemTime(Date.now() + days * DAY),
    nextTlsData(data, rules, publishedForMs)
  );
  const first = await after(0, {});
  expect(await after(59, first)).toBeUndefined();
  const overlap = await after(2, first);
  expect(overlap['tls.crt']).toEqual(first['tls.crt']);
  expect(trusts(overlap, overlap['tls.crt'])).toBe(true);
  expect(trusts(overlap, overlap['next.crt'])).toBe(true);
  expect(await after(0, overlap, 59_000)).toBeUndefined();
  const second = await after(0, overlap, 60_000);
  expect(second).toEqual({
    'ca.crt': overlap['ca.crt'],
    'tls.crt': overlap['next.crt'],
    'tls.key': overlap['next.key'],
  });
  const later = await after(61, second);
  expect(authorities(later).length).toBe(2);
  expect(trusts(later, first['tls.crt'])).toBe(false);
});

test('a certificate that is damaged, or for another name, is replaced at once', async () => {
  const data = await nextTlsData({}, rules, 0);
  for (const [stored, names] of [
    [{ ...data, 'tls.key': 'junk' }, rules.names],
    [data, ['other.svc']],
  ]) {
    const mended = await nextTlsData(stored, { ...rules, names }, 0);
    expect(mended['tls.crt'] === data['tls.crt']).toBe(false);
    expect(new X509Certificate(mended['tls.crt']).checkHost(names[0])).toEqual(names[0]);
  }
});

test("replicas keep each other's CAs trusted for as long as they run, and write seldom", async () => {
  const [old, fresh] = [(await nextTlsData({}, rules, 0))['ca.crt'], (await nextTlsData({}, rules, 0))['ca.crt']];
  let [trust, now, writes] = [{ bundle: old, notices: {} }, Date.now(), 0];
  const runFor = (seconds, ...replicas) => {
    const bundles = new Set();
    for (const end = now + seconds * 1000; now < end; now += 5000) {
      for (const own of replicas) {
        const next = nextTrust(trust, own, now);
        writes += Number(JSON.stringify(next) !== JSON.stringify(trust));
        bundles.add((trust = next).bundle);
      }
    }
    return [...bundles];
  };
  expect(runFor(600, fresh, old)).toEqual([old + fresh]);
  expect(writes).toBeLessThan(45);
  expect(runFor(130, fresh)).toEqual([old + fresh, fresh]);
  expect(trust.notices).toEqual({});
});

test('replicas that start together agree, and put back a Secret that is deleted', async () => {
  const [fake, stop] = [await FakeKubeApi.start(), new AbortController()];
  onTestFinished(() => (stop.abort(), fake.close()));
  const served = [[], [], []];
  for (const certificates of served) {
    const options = {
      api: await KubeApi.connect(fake.kubeconfig),
      log: { info() {}, warn() {} },
      signal: stop.signal,
      namespace: 'countersign',
      secretName: 'tls',
    };
    new TlsSecret({ ...options, ...rules, onCertificate: ({ cert }) => certificates.push(cert) }).start();
  }
  const stored = () => atob(fake.all('secrets').get('countersign/tls')?.data['tls.crt'] ?? '');
  await expect.poll(() => served.flat().length).toBe(3);
  const agreed = stored();
  fake.remove('secrets', 'countersign/tls');
  await expect.poll(stored).toBe(agreed);
  expect(served).toEqual([[agreed], [agreed], [agreed]]);
});
