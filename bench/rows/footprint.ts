import assert from 'node:assert/strict';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Agent, request } from 'undici';
import { scoped } from '../../test/support/judge.ts';
import { FakeKubeApi, policyConfigMap } from '../../test/support/kube-api.ts';
import { BIN, freePort, PROJECT, scratch, scratchFile, start } from '../../test/support/process.ts';
import { Registry } from '../../test/support/registry.ts';
import { localCertificate } from '../../test/support/webhook.ts';
import { KINDS } from '../kinds.ts';
import { asInPod, baselineScript, inRounds, memoryMiB, repeated, reviewOf, timed, times, whole } from '../support.ts';

const NAMES = Object.keys(KINDS);

export async function* measure() {
  const tls = await localCertificate();
  const registry = await Registry.start({ tls });
  const folder = scratch({ cert: tls.cert, key: tls.key });
  const [cert, key] = [path.join(folder, 'cert'), path.join(folder, 'key')];
  const port = await freePort();

  // All start behind the same wrapper, and with no compile cache left from the run before, as a new pod does.
  async function firstPod(args, { pod, body }) {
    const dispatcher = new Agent({ connect: { ca: tls.ca } });
    const post = { method: 'POST', headers: { 'content-type': 'application/json' }, body, dispatcher };
    let server, answer;
    const ms = await timed(async () => {
      const env = { ...pod.env, PORT: String(port), TMPDIR: scratch() };
      server = start(pod.command[0], [...pod.command.slice(1), process.execPath, ...args], { env });
      while (!(answer = await request(`https://127.0.0.1:${port}/validate`, post).catch(() => sleep(5))))
        assert.equal(server.child.exitCode, null, server.stderr);
    });
    assert.equal((await answer.body.json()).response.allowed, true);
    const mib = memoryMiB(server, 'VmRSS');
    await server.stop();
    return { ms, mib };
  }

  const serve = [
    BIN,
    'serve',
    '--host=127.0.0.1',
    `--port=${port}`,
    '--ops-port=0',
    '--tls-cert',
    cert,
    '--tls-key',
    key,
  ];
  const clusters = await repeated(NAMES.length, (index) => clusterFor(KINDS[NAMES[index]], registry, tls));
  const baseline = [scratchFile('baseline.mjs', baselineScript(PROJECT)), cert, key];
  const { medians, ratio } = await inRounds({ rounds: 15, warmUps: 1 }, [
    () => firstPod(baseline, clusters[0]),
    ...clusters.map((each) => () => firstPod([...serve, '--receipts=receipts', '--audit-status=status'], each)),
  ]);
  const [mib, ms] = [medians('mib'), medians('ms')];
  for (const [index, name] of NAMES.entries()) {
    yield {
      work: `Memory after the first pod: ${name}`,
      measured: `${times(ratio('mib', index + 1))} the baseline's (${whole(mib[index + 1])} against ${whole(mib[0])} MiB)`,
      target: 'within 1.35×',
      holds: ratio('mib', index + 1) <= 1.35,
    };
  }
  for (const [index, name] of NAMES.entries()) {
    yield {
      work: `Start to the first verified pod: ${name}`,
      measured: `${times(ratio('ms', index + 1))} the baseline's start (${whole(ms[index + 1])} against ${whole(ms[0])} ms)`,
      target: 'within 3.5×',
      holds: ratio('ms', index + 1) <= 3.5,
    };
  }
  await Promise.all([registry.close(), ...clusters.map(({ api }) => api.close())]);
}

/** A stand-in cluster whose policy asks for one kind of signature, and the review of a pod that has it. */
async function clusterFor({ requirement, files, sign }, registry, tls) {
  const api = await FakeKubeApi.start();
  const policy = {
    ...files,
    'policy.json': scoped({ [registry.host]: requirement }),
    'countersign.yaml': { registryCAs: [{ caData: tls.ca }] },
    'stores.yaml': registry.policyFiles['stores.yaml'],
  };
  api.put('configmaps', policyConfigMap('countersign', 'policy', policy));
  const pod = asInPod(api, { token: 'api-token', namespace: 'countersign' });
  return { api, pod, body: reviewOf([await sign(registry.push())]) };
}
