import assert from 'node:assert/strict';
import { randomInt } from 'node:crypto';
import { readFileSync, truncateSync } from 'node:fs';
import { stripTypeScriptTypes } from 'node:module';
import path from 'node:path';
import { CosignSigner } from '../test/support/cosign.ts';
import { FakeKubeApi, policyConfigMap } from '../test/support/kube-api.ts';
import { BIN, must, scratch, scratchFile, start } from '../test/support/process.ts';
import { containers, podWith, review, startWebhook } from '../test/support/webhook.ts';

export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];
export const times = (ratio) => `${ratio.toFixed(2)}×`;
export const whole = (number) => Math.round(number).toLocaleString('en');

export async function timed(work) {
  const started = performance.now();
  await work();
  return performance.now() - started;
}

export async function repeated(count, work) {
  const results = [];
  for (let index = 0; index < count; index++) results.push(await work(index));
  return results;
}

/** `VmRSS` is the resident memory of a process now, and `VmHWM` its peak. */
export function memoryMiB({ child }, field) {
  return Number(new RegExp(`${field}:\\s*(\\d+)`).exec(readFileSync(`/proc/${child.pid}/status`, 'utf8'))[1]) / 1024;
}

export const ci = new CosignSigner();
export const threeImages = (registry) => repeated(3, () => ci.sign(registry.push()));

/** A review of a pod with these images, filled to 4 KB with the many small fields that real pods have. */
export function reviewOf(images, namespace = 'default') {
  const filled = containers(...images).map((container) => ({ ...container, env: [] }));
  const body = review(podWith({ containers: filled }), { namespace });
  for (let index = 0; JSON.stringify(body).length < 4096; index++)
    filled[index % filled.length].env.push({ name: `SETTING_${index}`, value: `value-${index}` });
  return JSON.stringify(body);
}

/** A command prefix and environment under which a process finds its cluster as a pod does. */
export function asInPod({ port, ca }, account) {
  const files = Object.entries({ ...account, 'ca.crt': ca });
  const run = scratch(
    Object.fromEntries(files.map(([name, text]) => [`secrets/kubernetes.io/serviceaccount/${name}`, text])),
  );
  return {
    command: ['unshare', '--mount', 'sh', '-c', 'mount --bind "$0" /run && exec "$@"', run],
    env: { KUBERNETES_SERVICE_HOST: '127.0.0.1', KUBERNETES_SERVICE_PORT: String(port) },
  };
}

/** The webhook as it runs in a cluster, fed by a stand-in API server. `policies` are [namespace, files]. */
export async function startInCluster(policies, { viaKubeconfig = false, flags = [] } = {}) {
  const api = await FakeKubeApi.start();
  for (const [namespace, files] of policies) api.put('configmaps', policyConfigMap(namespace, 'policy', files));
  const { command, env } = asInPod(api, { token: 'api-token', namespace: 'countersign' });
  let webhook;
  const loadMs = await timed(
    async () =>
      (webhook = await startWebhook(viaKubeconfig ? ['--kubeconfig', api.kubeconfig] : flags, {
        command: [...command, process.execPath, BIN],
        env,
      })),
  );
  const stop = webhook.stop;
  return Object.assign(webhook, { api, loadMs, stop: () => Promise.all([stop(), api.close()]) });
}

/** Sends `bodies` in turn over 32 connections with wrk, for `seconds` or until `during` has finished. */
export async function load(server, bodies, { seconds = 4, during } = {}) {
  const script = `
    local requests, turn = {}, 0
    init = function()
      for body in io.lines(${JSON.stringify(scratchFile('bodies', bodies.join('\n')))}) do
        requests[#requests + 1] = wrk.format('POST', nil, { ['Content-Type'] = 'application/json' }, body)
      end
    end
    request = function() turn = turn % #requests + 1; return requests[turn] end
    done = function(summary, latency)
      local errors = summary.errors
      print(summary.requests / summary.duration * 1e6, latency:percentile(99) / 1e3, errors.status + errors.read + errors.write + errors.timeout)
    end`;
  const wrk = start('wrk', [
    '-t1',
    '-c32',
    `-d${seconds}s`,
    '--timeout',
    '10s',
    '-s',
    scratchFile('load.lua', script),
    `https://127.0.0.1:${server.port}/validate?timeout=10s`,
  ]);
  if (during) await during().finally(() => wrk.child.kill('SIGINT'));
  await wrk.exited;
  const [perSecond, p99, errors] = wrk.stdout.trim().split('\n').at(-1).split('\t').map(Number);
  assert.equal(errors, 0, wrk.stdout + wrk.stderr);
  if (server.metric) {
    // A refusal is quick too, so a figure counts only if everything was admitted.
    assert.equal(await server.metric('countersign_admission_duration_seconds_count', { allowed: 'false' }), undefined);
    truncateSync(server.logFile);
  }
  return { perSecond, p99 };
}

/**
 * Runs each contestant once in every round, in random order so that none always follows the same. The machine's speed
 * drifts, so `ratio` compares two contestants within each round, and gives the median of those ratios.
 */
export async function inRounds({ rounds, warmUps = 0 }, contestants) {
  const all = await repeated(warmUps + rounds, async () => {
    const results = [];
    const waiting = [...contestants.keys()];
    while (waiting.length > 0) {
      const [index] = waiting.splice(randomInt(waiting.length), 1);
      results[index] = await contestants[index]();
    }
    return results;
  });
  const counted = all.slice(warmUps);
  return {
    medians: (field) => contestants.map((_, index) => median(counted.map((round) => round[index][field]))),
    ratio: (field, index, base = 0) => median(counted.map((round) => round[index][field] / round[base][field])),
  };
}

/** Puts each [server, bodies] under load in turns, which are long enough for a tag to be refreshed once. */
export function compare(...contestants) {
  const loads = contestants.map(([server, bodies]) => async () => {
    // The tag's digest has expired during the others' turns.
    await server.post?.('/validate', bodies[0]);
    return load(server, bodies, { seconds: 3 });
  });
  return inRounds({ rounds: 15, warmUps: 1 }, loads);
}

const REPORT_PEAK = `import {isMainThread} from 'node:worker_threads'; import {readFileSync, writeFileSync} from 'node:fs';
  if (isMainThread) process.on('exit', () => writeFileSync(process.env.PEAK_FILE, /VmHWM:\\s*(\\d+)/.exec(readFileSync('/proc/self/status', 'utf8'))[1]))`;

/** Runs the built command, and gives its output, its time and its peak memory in MiB. */
export async function commandWithPeak(args) {
  const PEAK_FILE = scratchFile('peak', '');
  let output;
  const ms = await timed(
    async () =>
      (output = await must(process.execPath, ['--import', scratchFile('peak.mjs', REPORT_PEAK), BIN, ...args], {
        env: { PEAK_FILE },
      })),
  );
  return { output, ms, peak: Number(readFileSync(PEAK_FILE, 'utf8')) / 1024 };
}

/** The baseline as plain JavaScript, since stripping types would cost it time and memory. `root` is the built package. */
export function baselineScript(root) {
  return stripTypeScriptTypes(readFileSync(path.join(import.meta.dirname, 'baseline.ts'), 'utf8'))
    .replace("'fastify'", JSON.stringify(path.join(root, 'node_modules/fastify/fastify.js')))
    .replace("'../src/concurrency/timing.ts'", JSON.stringify(path.join(root, 'dist/concurrency/timing.js')));
}
