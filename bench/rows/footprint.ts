import assert from 'node:assert/strict';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Agent, request } from 'undici';
import { scoped } from '../../test/support/judge.ts';
import { FakeKubeApi, policyConfigMap } from '../../test/support/kube-api.ts';
import { BIN, freePort, PROJECT, scratch, scratchFile, start } from '../../test/support/process.ts';
import { Registry } from '../../test/support/registry.ts';
import { localCertificate } from '../../test/support/webhook.ts';
import { asInPod, baselineScript, ci, median, memoryMiB, repeated, reviewOf, timed, times, whole } from '../support.ts';

export async function* measure() {
  const tls = await localCertificate();
  const [registry, api] = [await Registry.start({ tls }), await FakeKubeApi.start()];
  const files = {
    'policy.json': scoped({ [registry.host]: ci.requirement() }),
    'countersign.yaml': { registryCAs: [{ caData: tls.ca }] },
  };
  api.put('configmaps', policyConfigMap('countersign', 'policy', files));
  const folder = scratch({ cert: tls.cert, key: tls.key });
  const [cert, key] = [path.join(folder, 'cert'), path.join(folder, 'key')];
  const body = reviewOf([await ci.sign(registry.push())]);
  const port = await freePort();
  const pod = asInPod(api, { token: 'api-token', namespace: 'countersign' });

  // All start behind the same wrapper, and with no compile cache left from the run before, as a new pod does.
  async function firstPod(args) {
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
  const contestants = [
    [scratchFile('baseline.mjs', baselineScript(PROJECT)), cert, key],
    [...serve, '--receipts=receipts', '--audit-status=status'],
    [...serve, '--policy', scratch(files)],
  ];
  const rounds = await repeated(5, () => repeated(3, (index) => firstPod(contestants[index])));
  const [mib, ms] = ['mib', 'ms'].map((field) => [0, 1, 2].map((at) => median(rounds.map((each) => each[at][field]))));
  for (const [at, how] of [
    [1, 'in a pod'],
    [2, 'with `--policy`'],
  ]) {
    yield {
      work: `Memory after the first pod, ${how}`,
      measured: `${times(mib[at] / mib[0])} the baseline's (${whole(mib[at])} against ${whole(mib[0])} MiB)`,
      target: 'within 1.3×',
      holds: mib[at] <= 1.3 * mib[0],
    };
    yield {
      work: `Start to the first verified pod, ${how}`,
      measured: `${times(ms[at] / ms[0])} the baseline's start (${whole(ms[at])} against ${whole(ms[0])} ms)`,
      target: 'within 3×',
      holds: ms[at] <= 3 * ms[0],
    };
  }
  await Promise.all([registry.close(), api.close()]);
}
