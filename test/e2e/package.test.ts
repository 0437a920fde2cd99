// run.ts has installed the package outside the checkout, both ways.
import { existsSync } from 'node:fs';
import path from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { gpgSigner } from '../support/gpg.ts';
import { scoped } from '../support/judge.ts';
import { FakeKubeApi, policyConfigMap } from '../support/kube-api.ts';
import { run, scratch } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { Sigstore } from '../support/sigstore.ts';
import { startWebhook } from '../support/webhook.ts';

const [registry, api, sigstore] = [await Registry.start(), await FakeKubeApi.start(), await Sigstore.create()];
afterAll(() => Promise.all([registry.close(), api.close()]));
// Between them, these need every dependency that loads only on demand.
const [release, keyless] = [await gpgSigner({ curve: 'brainpoolP256r1' }), await sigstore.keyless()];
const files = {
  ...registry.policyFiles,
  ...sigstore.files(),
  'policy.json': scoped({
    [registry.host]: [release.requirement(), keyless.requirement()],
    'public.example': keyless.requirement({ trustedRootPath: undefined }),
  }),
};
const [good, bad] = [await release.sign(await keyless.bundle(registry.push())), registry.push()];

test.each(['pack', 'git'])('installed from %s, verify and serve work', async (way) => {
  const modules = path.join(process.env.TEST_INSTALLS, way, 'node_modules');
  const command = path.join(modules, '.bin/countersign');
  expect(
    ['typescript', 'countersign/test', 'countersign/docs/schemas'].map((name) => existsSync(path.join(modules, name))),
  ).toEqual([false, false, true]);
  const verify = async ({ ref }) =>
    (await run(command, ['verify', '--policy', scratch(files), ref], { cwd: scratch() })).status;
  expect(await verify(good)).toBe(0);
  expect(await verify(bad)).toBe(1);
  expect((await run(command, ['policy', 'publishers', 'red-hat'])).stdout).toContain('BEGIN PGP PUBLIC KEY');

  api.put('configmaps', policyConfigMap('countersign', 'main', files));
  const webhook = await startWebhook(['--kubeconfig', api.kubeconfig], { command: [command] });
  expect(await webhook.admits(good)).toBe(true);
  expect(await webhook.admits(bad)).toBe(false);
  const withOwnCertificate = await startWebhook(['--policy', scratch(files)], { command: [command], ownTls: true });
  expect(await withOwnCertificate.metric('countersign_certificate_expiry_seconds')).toBeGreaterThan(86_400);
  await Promise.all([webhook.stop(), withOwnCertificate.stop()]);
});
