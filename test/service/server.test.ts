import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { connect } from 'node:net';
import path from 'node:path';
import tls from 'node:tls';
import { Agent, request } from 'undici';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { decisionTimeMs } from '../../src/routes/webhook.ts';
import { CosignSigner } from '../support/cosign.ts';
import { DAY, gpgSigner } from '../support/gpg.ts';
import { ACCEPT, REJECT, scoped } from '../support/judge.ts';
import { certify } from '../support/pki.ts';
import { countersign, scratch, scratchFile, writeFiles } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { Sigstore } from '../support/sigstore.ts';
import { startTufRepository } from '../support/tuf.ts';
import { localCertificate, patchOf, pod, review, startWebhook } from '../support/webhook.ts';

const registry = await Registry.start();
afterAll(registry.close);
const ci = new CosignSigner();
const policyWith = (requirement, files) =>
  scratch({ ...registry.policyFiles, 'policy.json': scoped({ [registry.host]: requirement }), ...files });

async function serve(args, options) {
  const webhook = await startWebhook(args, options);
  onTestFinished(() => webhook.stop());
  return webhook;
}

test.each([
  ['10s', 8750],
  ['30s', 28_750],
  ['1s', 400],
  [undefined, 8750],
  ['0s', 8750],
  ['soon', 8750],
  ['900s', 28_750],
])('with timeout=%s there are %i ms to decide', (timeout, ms) => expect(decisionTimeMs(timeout)).toBe(ms));

test('a policy on disk, and a key beyond it, reload; a bad edit leaves the last good version', async () => {
  const keyPath = scratchFile('ci.pub', ci.pem);
  const directory = policyWith({ type: 'cosignSigned', keyPath });
  const [webhook, image] = [await serve(['--policy', directory]), await ci.sign(registry.push())];
  expect(await webhook.admits(image)).toBe(true);
  writeFiles(path.dirname(keyPath), { 'ci.pub': new CosignSigner().pem });
  await expect.poll(() => webhook.admits(image)).toBe(false);
  writeFiles(directory, { 'policy.json': scoped({}, ACCEPT) });
  await expect.poll(() => webhook.admits(image)).toBe(true);
  writeFiles(directory, { 'policy.json': '{' });
  await expect.poll(() => webhook.metric('countersign_policies', { state: 'outdated' })).toBe(1);
  rmSync(directory, { recursive: true });
  await expect.poll(() => webhook.logs().some(({ msg }) => msg.startsWith('cannot read the policy'))).toBe(true);
  expect(await webhook.admits(image)).toBe(true);
  expect(await webhook.metric('countersign_policy_errors_total')).toBe(1);
});

test.each([
  [['--policy', scratch({ 'policy.json': '{}' })], 'default: this field is required'],
  [['--policy', policyWith(REJECT), '--tls-cert', 'only.crt'], 'together'],
  [['--policy', policyWith(REJECT), '--tls-secret', 's'], 'needs a cluster'],
  [['--port', 'https'], 'whole number'],
  [[], 'no cluster is configured'],
])('serve refuses to start: %#', async (args, cause) => {
  expect(await countersign(['serve', '--host', '127.0.0.1', ...args])).toMatchObject({
    status: 2,
    stderr: expect.stringContaining(cause),
  });
});

test('flags come from the environment too, where false means off', async () => {
  const image = await ci.sign(registry.push());
  const pinsWith = async (value) => {
    const webhook = await serve([], {
      env: { COUNTERSIGN_POLICY: policyWith(ci.requirement()), COUNTERSIGN_PIN: value },
    });
    return patchOf(await webhook.mutate(pod(image))).length;
  };
  expect(await pinsWith('true')).toBe(1);
  expect(await pinsWith('false')).toBe(0);
});

test('the certificate reloads, and a pair that does not match is passed over', async () => {
  const webhook = await serve(['--policy', policyWith(REJECT)]);
  const isServedUnder = ({ ca }) => {
    const socket = tls.connect({ host: '127.0.0.1', port: webhook.port, ca });
    return once(socket, 'secureConnect').then(
      () => (socket.destroy(), true),
      () => false,
    );
  };
  const next = await localCertificate();
  writeFiles(webhook.tlsDirectory, { 'tls.crt': next.cert });
  await expect.poll(() => webhook.logs().some(({ msg }) => msg.startsWith('cannot reload'))).toBe(true);
  expect(await isServedUnder(webhook.tls)).toBe(true);
  writeFiles(webhook.tlsDirectory, { 'tls.key': next.key });
  await expect.poll(() => isServedUnder(next)).toBe(true);
});

test('with a client CA, only callers that it certified are answered', async () => {
  const ca = await certify({ ca: true });
  const webhook = await serve(['--policy', policyWith(REJECT), '--tls-client-ca', scratchFile('ca.crt', ca.pem)]);
  const callAs = async (issuer) => {
    const client = issuer && (await certify({ issuer, usages: ['clientAuth'] }));
    const identity = {
      ca: webhook.tls.ca,
      cert: client?.pem,
      key: client?.keys.privateKey.export({ type: 'pkcs8', format: 'pem' }),
    };
    const options = {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify(review(pod('a'))),
      dispatcher: new Agent({ connect: identity }),
    };
    return request(`https://127.0.0.1:${webhook.port}/validate`, options).then(
      ({ statusCode }) => statusCode,
      () => 'turned away',
    );
  };
  expect(await callAs(ca)).toBe(200);
  expect(await callAs(await certify({ ca: true }))).toBe('turned away');
  expect(await callAs()).toBe('turned away');
});

test('a connection that never speaks does not keep it from exiting', async () => {
  const webhook = await serve(['--policy', policyWith(REJECT), '--shutdown-delay', '0']);
  await once(
    connect(webhook.port, '127.0.0.1').on('error', () => {}),
    'connect',
  );
  webhook.child.kill('SIGTERM');
  await expect.poll(() => webhook.child.exitCode).toBe(0);
});

test('on SIGTERM it turns unready, goes on answering, finishes what is in flight, and exits', async () => {
  const webhook = await serve(['--policy', policyWith(ci.requirement()), '--shutdown-delay', '3s']);
  const gate = Promise.withResolvers();
  registry.intercept = () => gate.promise;
  const inFlight = webhook.admits(await ci.sign(registry.push()), { timeout: '30s' });
  await expect.poll(() => webhook.metric('countersign_verifications_in_progress')).toBe(1);
  webhook.child.kill('SIGTERM');
  await expect.poll(async () => (await webhook.ops('/readyz')).status).toBe(503);
  expect((await webhook.ops('/healthz')).status).toBe(200);
  expect(await webhook.post('/validate', review(pod('other.example/app')))).toMatchObject({
    status: 200,
    headers: { connection: 'close' },
  });
  await expect.poll(() => webhook.admits('other.example/app').catch(() => 'closed')).toBe('closed');
  gate.resolve((registry.intercept = undefined));
  expect(await inFlight).toBe(true);
  expect(await webhook.exited).toBe(0);
  expect(webhook.logs().at(-1)).toMatchObject({ msg: 'decision', allowed: true });
});

test('metrics count decisions, requests and cache hits, and tell when keys and the certificate expire', async () => {
  const release = await gpgSigner({ keyExpirationTime: (12 * DAY) / 1000 });
  const policy = policyWith(release.requirement());
  const [webhook, image] = [await serve(['--policy', policy]), await release.sign(registry.push())];
  for (const each of [image, image, registry.push()]) await webhook.admits(each);
  const days = async (name) => Math.round((await webhook.metric(name)) / 86_400);
  expect(await webhook.metric('countersign_decisions_total', { verdict: 'allow', mode: 'enforce', policy })).toBe(2);
  expect(
    await webhook.metric('countersign_admission_duration_seconds_count', { route: 'validate', allowed: 'false' }),
  ).toBe(1);
  // The unsigned image has nothing in the lookaside, nor under the two tags where a signature of another format would be.
  expect(await webhook.metric('countersign_registry_request_duration_seconds_count', { outcome: '4xx' })).toBe(3);
  expect(await webhook.metric('countersign_cache_requests_total', { cache: 'verdicts', result: 'hit' })).toBe(1);
  expect(await days('countersign_key_expiry_seconds')).toBe(2);
  expect(await days('countersign_certificate_expiry_seconds')).toBe(1);
  expect(await webhook.metric('countersign_policy_watch_age_seconds')).toBeUndefined();
  expect(await (await webhook.ops('/metrics')).text()).not.toContain(image.path);
});

describe('the public root', async () => {
  const [sigstore, other, tuf] = [await Sigstore.create(), await Sigstore.create(), await startTufRepository()];
  afterAll(tuf.close);
  const signer = await sigstore.keyless();
  const image = await signer.bundle(registry.push());
  const keyless = signer.requirement({ trustedRootPath: undefined });
  const mirror = ['--tuf-mirror', tuf.url, '--tuf-root', tuf.rootFile];

  test('is not fetched when no policy uses it, or when refreshing is off', async () => {
    tuf.publish(sigstore.root);
    const unused = await serve(['--policy', policyWith(ci.requirement()), ...mirror, '--tuf-refresh', '100ms']);
    const off = await serve(['--policy', policyWith(keyless), ...mirror, '--tuf-refresh', 'off']);
    await expect.poll(() => off.metric('countersign_trust_root_age_seconds')).toBeGreaterThan(2);
    expect(await unused.admits(image)).toBe(false);
    expect(await off.admits(image)).toBe(false);
    expect(tuf.requests).toBe(0);
  });

  test('follows TUF: a new root retires cached verdicts, and a forged one changes nothing', async () => {
    const webhook = await serve([
      '--policy',
      policyWith(keyless),
      ...mirror,
      '--tuf-refresh',
      '200ms',
      '--allow-ttl',
      '1h',
    ]);
    await expect.poll(() => webhook.admits(image)).toBe(true);
    tuf.publish(other.root, { forged: true });
    await expect.poll(() => webhook.logs().some(({ msg }) => msg.startsWith('cannot refresh'))).toBe(true);
    expect(await webhook.admits(image)).toBe(true);
    tuf.publish(other.root);
    await expect.poll(() => webhook.admits(image)).toBe(false);
  });

  test('is refreshed by verify only when asked', async () => {
    tuf.publish(sigstore.root);
    const status = async (...more) =>
      (await countersign(['verify', '--policy', policyWith(keyless), ...mirror, ...more, image.ref])).status;
    expect(await status()).toBe(1);
    expect(await status('--tuf-update')).toBe(0);
  });
});
