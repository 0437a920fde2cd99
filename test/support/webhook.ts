import { randomUUID } from 'node:crypto';
import { openSync, readFileSync } from 'node:fs';
import path from 'node:path';
import { Agent, request } from 'undici';
import { issueCertificate } from '../../src/tls/issue.ts';
import { BIN, scratch, scratchFile, start, until } from './process.ts';

export const localCertificate = () => issueCertificate(['localhost', '127.0.0.1'], 86_400_000);

export const containers = (...images) =>
  images.map((image, index) => ({ name: `c${index}`, image: image.ref ?? image }));
export const podWith = (spec, metadata) => ({
  apiVersion: 'v1',
  kind: 'Pod',
  metadata: { name: 'demo', ...metadata },
  spec,
});
export const pod = (...images) => podWith({ containers: containers(...images) });

export function deployment(name, image, spec = {}) {
  const labels = { app: name };
  const template = { metadata: { labels }, spec: { containers: containers(image), ...spec } };
  return {
    apiVersion: 'apps/v1',
    kind: 'Deployment',
    metadata: { name },
    spec: { selector: { matchLabels: labels }, template },
  };
}

export function review(object, fields = {}) {
  const [version, group = ''] = object.apiVersion.split('/').reverse();
  const request = {
    uid: randomUUID(),
    kind: { group, version, kind: object.kind },
    operation: 'CREATE',
    namespace: 'default',
    name: object.metadata?.name,
    userInfo: { username: 'developer' },
    object,
    ...fields,
  };
  return { apiVersion: 'admission.k8s.io/v1', kind: 'AdmissionReview', request };
}

export const patchOf = ({ patch }) => (patch === undefined ? [] : JSON.parse(atob(patch)));

/** The value of one series in a scrape, or undefined. */
export function sample(scrape, name, labels = {}) {
  const wanted = Object.entries(labels).map(([label, value]) => `${label}="${value}"`);
  const line = scrape
    .split('\n')
    .find((each) => each.split(/[{ ]/)[0] === name && wanted.every((label) => each.includes(label)));
  return line && Number(line.split(' ').at(-1));
}

/** Starts the built `countersign serve` on free loopback ports. Its log goes to a file. */
export async function startWebhook(
  args,
  { env, command = [process.execPath, BIN], ready = true, ownTls = false } = {},
) {
  const tls = await localCertificate();
  const tlsDirectory = scratch({ 'tls.crt': tls.cert, 'tls.key': tls.key, 'ca.crt': tls.ca });
  const tlsArgs = ownTls
    ? []
    : ['--tls-cert', path.join(tlsDirectory, 'tls.crt'), '--tls-key', path.join(tlsDirectory, 'tls.key')];
  const logFile = scratchFile('log', '');
  const all = [...command.slice(1), 'serve', '--host', '127.0.0.1', '--port', 0, '--ops-port', 0, ...tlsArgs, ...args];
  // Node writes its coverage only when it exits by itself. SIGINT, unlike SIGTERM, skips the shutdown delay.
  const stopSignal = process.env.NODE_V8_COVERAGE && 'SIGINT';
  const running = start(command[0], all, { env, stopSignal, stdio: ['ignore', openSync(logFile, 'a'), 'pipe'] });
  const logs = () =>
    readFileSync(logFile, 'utf8')
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line));
  const { port, opsPort } = await Promise.race([
    until(
      'the webhook to listen',
      () => running.child.exitCode !== null || logs().find(({ msg }) => msg === 'listening'),
    ),
    running.exited.then((status) => Promise.reject(new Error(`serve exited with ${status}: ${running.stderr}`))),
  ]);
  const dispatcher = new Agent({ connect: { ca: tls.ca }, keepAliveTimeout: 60_000 });
  const post = async (route, body) => {
    const options = {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: typeof body === 'string' ? body : JSON.stringify(body),
      dispatcher,
    };
    const answer = await request(`https://127.0.0.1:${port}${route}`, options);
    return { status: answer.statusCode, headers: answer.headers, body: await answer.body.json() };
  };
  const ask =
    (route) =>
    async (object, { timeout = '10s', ...fields } = {}) =>
      (await post(`${route}?timeout=${timeout}`, review(object, fields))).body.response;
  const ops = (route) => fetch(`http://127.0.0.1:${opsPort}${route}`);
  if (ready) await until('the webhook to be ready', async () => (await ops('/readyz')).ok, 120_000);
  const validate = ask('/validate');
  return Object.assign(running, {
    port,
    tls,
    tlsDirectory,
    logFile,
    logs,
    post,
    ops,
    validate,
    mutate: ask('/mutate'),
    admits: async (image, fields) => (await validate(pod(image), fields)).allowed,
    metric: async (name, labels) => sample(await (await ops('/metrics')).text(), name, labels),
  });
}
