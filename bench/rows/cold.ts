import assert from 'node:assert/strict';
import { tool } from '../../test/e2e/support/tools.ts';
import { gpgSigner } from '../../test/support/gpg.ts';
import { scoped } from '../../test/support/judge.ts';
import { must, scratch } from '../../test/support/process.ts';
import { Registry } from '../../test/support/registry.ts';
import { localCertificate, pod, startWebhook } from '../../test/support/webhook.ts';
import { ci, median, repeated, timed, times, whole } from '../support.ts';

const DELAY_MS = 50;
const SAMPLES = 9;

export async function* measure() {
  const tls = await localCertificate();
  const registry = await Registry.start({ tls, auth: 'bearer' });
  registry.delayMs = DELAY_MS;
  const release = await gpgSigner();
  const policy = scratch({
    'policy.json': scoped({ [`${registry.host}/lookaside`]: release.requirement(), [registry.host]: ci.requirement() }),
    'registries.d/stores.yaml': registry.policyFiles['stores.yaml'],
    [`certs.d/${registry.host}/ca.crt`]: tls.ca,
    'ci.pub': ci.pem,
  });
  const podmanPolicy = scratch({ 'policy.json': scoped({}, release.requirement()) });
  const webhook = await startWebhook(['--policy', policy]);
  const certs = `${policy}/certs.d/${registry.host}`;
  const admit = (...images) =>
    timed(async () => assert.equal((await webhook.validate(pod(...images))).status, undefined));

  let tags = 0;
  const skopeo = ({ ref }) =>
    must('skopeo', [
      '--policy',
      `${podmanPolicy}/policy.json`,
      '--registries.d',
      `${policy}/registries.d`,
      'copy',
      '--src-cert-dir',
      certs,
      `docker://${ref}`,
      `dir:${scratch()}`,
    ]);
  const cosign = ({ ref }) =>
    must(tool('cosign'), [
      'verify',
      '--key',
      `${policy}/ci.pub`,
      '--insecure-ignore-tlog',
      '--registry-cacert',
      `${certs}/ca.crt`,
      ref,
    ]);
  const STORES = [
    { name: 'lookaside', target: 2, sign: (image) => release.sign(image), peer: ['skopeo copy', skopeo] },
    { name: '.sig tag', target: 3, sign: (image) => ci.sign(image), peer: ['cosign verify', cosign] },
    { name: 'bundle', target: 4, sign: (image) => ci.bundle(image), peer: ['cosign verify', cosign] },
  ];
  const newImage = ({ name, sign }, repository = 'app') =>
    sign(registry.push(`${name.replace(/\W/g, '')}/${repository}`, `v${tags++}`));

  for (const store of STORES) {
    await repeated(3, async () => admit(await newImage(store)));
    const sample = async (spelling) =>
      median(await repeated(SAMPLES, async () => admit((await newImage(store))[spelling])));
    const [byTag, byDigest] = [await sample('ref'), await sample('byDigest')];
    const [tagTrips, digestTrips] = [byTag, byDigest].map((ms) => Math.floor(ms / DELAY_MS));
    yield {
      work: `Cold image, ${store.name}`,
      measured: `${tagTrips} round trips by tag (${whole(byTag)} ms), ${digestTrips} by digest (${whole(byDigest)} ms)`,
      target: `${store.target} and ${store.target - 1}`,
      holds: tagTrips <= store.target && digestTrips < store.target,
    };
    const [peerName, runPeer] = store.peer;
    const peerMs = median(
      await repeated(SAMPLES, async () => {
        const image = await newImage(store);
        return timed(() => runPeer(image));
      }),
    );
    yield {
      work: `The same beside \`${peerName}\``,
      measured: `${times(byTag / peerMs)} its ${whole(peerMs)} ms`,
      target: 'at most 0.5×',
      holds: byTag / peerMs <= 0.5,
    };
  }

  const [, legacy] = STORES;
  const requestsFor = async (pods) => {
    const image = await newImage(legacy);
    registry.requests.length = 0;
    await Promise.all(Array.from({ length: pods }, () => admit(image)));
    return registry.requests.length;
  };
  // The client's own thousand handshakes would otherwise spread the pods over seconds.
  await Promise.all(Array.from({ length: 1000 }, () => webhook.admits('other.example/app')));
  const [one, crowd] = [await requestsFor(1), await requestsFor(1000)];
  yield {
    work: '1,000 pods of one new image at once',
    measured: `${crowd} registry requests; one pod makes ${one}`,
    target: 'the same',
    holds: crowd <= one,
  };

  const podOf = async (count) => admit(...(await repeated(count, (index) => newImage(legacy, `app-${index}`))));
  await repeated(3, () => podOf(10));
  const [single, ten] = [
    median(await repeated(SAMPLES, () => podOf(1))),
    median(await repeated(SAMPLES, () => podOf(10))),
  ];
  yield {
    work: 'A pod of 10 new images',
    measured: `${times(ten / single)} a pod of one (${whole(ten)} against ${whole(single)} ms)`,
    target: 'within 1.5×',
    holds: ten / single <= 1.5,
  };
  await Promise.all([webhook.stop(), registry.close()]);
}
