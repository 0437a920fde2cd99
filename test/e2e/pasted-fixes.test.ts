// The audit's signing commands, pasted from a terminal into a shell with the real cosign and skopeo.
import { afterAll, expect, test } from 'vitest';
import { scoped } from '../support/judge.ts';
import { FakeKubeApi } from '../support/kube-api.ts';
import { countersign, must, scratch, scratchFile } from '../support/process.ts';
import { runningPod } from '../support/running-pods.ts';
import { gnupgKey } from './support/gnupg.ts';
import { cosignKey } from './support/real-cosign.ts';
import { RealRegistry } from './support/real-registry.ts';
import { tool } from './support/tools.ts';

const [registry, api] = [await RealRegistry.distribution(), await FakeKubeApi.start()];
const [ci, release] = [await cosignKey(), await gnupgKey()];
afterAll(() => Promise.all([registry.stop(), api.close(), release.stop()]));

/** These add only what the test's surroundings need: its CA, and no public log. */
const tools = `set -e
cosign() { ${tool('cosign')} "$@" --yes --use-signing-config=false --tlog-upload=false --registry-cacert ${registry.home}/certs/ca.crt; }
skopeo() { command skopeo --insecure-policy --registries.d ${registry.home}/registries.d "$@" --src-cert-dir ${registry.home}/certs --dest-cert-dir ${registry.home}/certs; }`;
const env = {
  ...registry.env,
  ...release.env,
  COSIGN_PASSWORD: '',
  COSIGN_KEY: ci.file('cosign.key'),
  GPG_KEY: release.fingerprint,
  PREDICATE: scratchFile('predicate.json', { spdxVersion: 'SPDX-2.3' }),
};

// sigstoreSigned is missing because Debian builds skopeo without Sigstore.
test.each([
  { type: 'cosignSigned', keyData: btoa(ci.pem), annotations: { team: 'web shop' } },
  { type: 'attested', keyData: btoa(ci.pem), predicateType: 'spdxjson' },
  { type: 'signedBy', keyType: 'GPGKeys', keyData: (await release.export()).toString('base64') },
])('the commands for $type free a workload whose tag has moved', async (requirement) => {
  const old = await registry.push();
  const current = await registry.push(old.path);
  api.put('pods', runningPod({ namespace: 'shop', owner: 'web', name: 'web-1', image: old }));
  const policy = scratch({
    ...registry.policyFiles,
    'policy.json': scoped({ [registry.host]: requirement }),
  });
  const audit = (...flags) =>
    countersign(['audit', '--kubeconfig', api.kubeconfig, '--policy', policy, ...flags], {
      env: { ...registry.env, COLUMNS: '60' },
    });

  const commands = (await audit()).stdout.split('\n\n').find((block) => /^(?:cosign|skopeo) /.test(block));
  await must('sh', ['-c', `${tools}\n${commands}`], { env });
  const { allowed, images } = JSON.parse((await audit('--output', 'json')).stdout);
  expect(allowed).toBe(true);
  expect(images.map(({ digest }) => digest)).toEqual([old.digest, current.digest]);
});
