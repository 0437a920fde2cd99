// What one namespace can do to a replica with nothing but pods and ConfigMaps.
import { setTimeout as sleep } from 'node:timers/promises';
import { BUNDLE, CosignSigner, SIMPLE_SIGNING } from './cosign.ts';
import { ACCEPT, REJECT, scoped } from './judge.ts';
import { policyConfigMap } from './kube-api.ts';
import { digestOf, MANIFEST, Registry, toJson } from './registry.ts';
import { pod } from './webhook.ts';

export const range = (length, each) => Array.from({ length }, (_, index) => each(index));

/** An SPDX document of about 40 MiB. */
export const largeSbom = () => ({
  spdxVersion: 'SPDX-2.3',
  packages: range(140_000, (number) => ({
    SPDXID: `SPDXRef-Package-module-${number}-5f1c0de5a1e5b007`,
    name: `module-${number}`,
    versionInfo: '4.17.2',
    supplier: 'NOASSERTION',
    licenseDeclared: 'Apache-2.0',
    externalRefs: [
      {
        referenceCategory: 'PACKAGE-MANAGER',
        referenceType: 'purl',
        referenceLocator: `pkg:golang/example.com/module-${number}@4.17.2`,
      },
    ],
  })),
});

const signer = new CosignSigner();
const attested = (expression) =>
  signer.requirement({ type: 'attested', predicateType: 'vuln', conditions: expression && [{ expression }] });
const QUADRATIC = 'predicate.list.exists(a, predicate.list.exists(b, a < 0 && b < 0))';

/** Serves `image` under any number of names, and returns a pod of `count` of them. */
function podOfCopies(image, count = 256) {
  const { registry, path } = image;
  const { intercept } = registry;
  registry.intercept = (request, response) => {
    const url = decodeURIComponent(request.url).replace(new RegExp(`(?<=${path})-\\d+`), '');
    if (url === decodeURIComponent(request.url)) return intercept?.(request, response);
    const manifests = registry.referrers.get(url);
    const route = manifests ? { bytes: toJson({ manifests }) } : registry.routes.get(url);
    return route && response.writeHead(200, route.headers).end(route.bytes);
  };
  return pod(...range(count, (number) => `${image.name}-${number}@${image.digest}`));
}

const under = ({ host }, ...requirements) => ({ 'policy.json': scoped({ [host]: requirements }, ACCEPT) });

/**
 * Each flood is given a registry of its own, which the cluster's policy accepts. It returns the namespace's `policies`,
 * and the `objects` that the namespace then sends.
 */
export const FLOODS = {
  'many exceptions and bans'({ host }) {
    const settings = {
      exceptions: range(6000, (number) => ({
        images: [number % 2 ? `${host}/x${number}*` : host],
        until: '2020-01-01',
      })),
      bans: range(3000, (number) => ({ digest: digestOf(String(number)) })),
    };
    const policy = { ...under({ host }, REJECT), 'countersign.yaml': settings };
    return { policies: range(3, () => policy), objects: [pod(...range(256, (number) => `${host}/a/b/c-${number}:1`))] };
  },

  'many digest scopes'(registry) {
    const image = registry.push();
    const scopes = range(6000, (number) => [`${image.name}@${digestOf(String(number))}`, REJECT]);
    const policy = { 'policy.json': scoped(Object.fromEntries(scopes), ACCEPT) };
    const images = range(256, (number) => registry.push(image.path, `v${number}`)[number % 2 ? 'ref' : 'byDigest']);
    return { policies: range(3, () => policy), objects: [pod(...images)] };
  },

  'many requirements on a wide index'(registry) {
    const requirements = range(64, (number) => signer.requirement({ annotations: { number: String(number) } }));
    const index = registry.pushIndex(range(256, () => 'linux/amd64'));
    return { policies: [under(registry, ...requirements)], objects: [podOfCopies(index)] };
  },

  async 'many attestations'(registry) {
    const image = registry.push();
    for (const number of range(8, Number)) {
      const predicate = { number, list: range(1000, Number), log: 'x'.repeat(700_000) };
      await signer.attest(image, { predicate });
    }
    return { policies: [under(registry, attested(QUADRATIC))], objects: [podOfCopies(image)] };
  },

  'large signature manifests'(registry) {
    const image = registry.push();
    const layers = range(400, (number) => ({
      ...registry.putBlob(image.path, toJson({ number }), SIMPLE_SIGNING),
      annotations: { note: 'x'.repeat(10_000) },
    }));
    registry.putManifest(image.path, `${image.digest.replace(':', '-')}.sig`, { mediaType: MANIFEST, layers });
    return { policies: [under(registry, signer.requirement())], objects: [podOfCopies(image)] };
  },

  async 'large SBOMs'(registry) {
    const image = await signer.attest(registry.push(), { predicate: largeSbom() });
    const rule = attested('predicate.packages.all(p, p.name != "log4j")');
    return { policies: [under(registry, rule)], objects: [podOfCopies(image, 8)] };
  },

  async 'a statement of three million values'(registry) {
    const predicate = {
      list: range(1_400_000, (number) => ({ [`key-${number % 200_000}`]: `value-${number}` })),
      text: 'Ω',
    };
    const image = await signer.attest(registry.push(), { predicate });
    return { policies: [under(registry, attested('size(predicate.list) == 0'))], objects: [podOfCopies(image, 8)] };
  },

  async 'a condition that builds large values'(registry) {
    const image = await signer.attest(registry.push(), { predicate: { list: range(2000, Number) } });
    const rule = attested('size(predicate.list.map(a, predicate.list.map(b, {"k": [b]}))) == 0');
    return { policies: [under(registry, rule)], objects: [podOfCopies(image, 32)] };
  },

  'unfinished downloads'(registry) {
    const mostOfIt = Buffer.alloc(4 * 2 ** 20 - 1, ' ');
    registry.intercept = ({ url }, response) => url.endsWith('.att') && (response.writeHead(200).write(mostOfIt), true);
    const images = range(64, () => registry.push().byDigest);
    return { policies: [under(registry, attested())], objects: [pod(...images)] };
  },

  'slow attestations'(registry) {
    const images = range(32, () => registry.push());
    const layer = { bytes: Buffer.alloc(2 ** 23), mediaType: BUNDLE };
    for (const image of images) registry.addReferrer(image, layer);
    registry.intercept = ({ url }) => url.includes('/blobs/') && sleep(8000, false, { ref: false });
    return { policies: [under(registry, attested())], objects: [pod(...images)] };
  },

  'silent names'() {
    const policy = { 'policy.json': scoped({ '*.silent.test': signer.requirement() }, ACCEPT) };
    return { policies: [policy], objects: [pod(...range(256, (number) => `r${number}.silent.test/app:1`))] };
  },

  'dry runs of a large policy'() {
    const scopes = range(20_000, (number) => `    a.invalid/app-${number}: [{type: reject}]\n`).join('');
    const texts = [
      `default: [{type: reject}]\ntransports:\n  docker:\n${scopes}`,
      `default: [${'1,'.repeat(190_000)}1]`,
    ];
    return {
      objects: range(24, (number) => policyConfigMap(undefined, 'trial', { 'policy.yaml': texts[number % 2] })),
    };
  },

  'large pods'(registry) {
    registry.intercept = () => true;
    const args = range(100_000, String);
    const large = ({ spec, ...rest }) => ({ ...rest, spec: { containers: [{ ...spec.containers[0], args }] } });
    return { policies: [under(registry, signer.requirement())], objects: range(24, () => large(pod(registry.push()))) };
  },
};

/** Starts a registry for each flood. Returns those, and the floods' policies and objects. */
export async function prepareFloods(names = Object.keys(FLOODS), registryOptions = {}) {
  const registries = await Promise.all(names.map(() => Registry.start(registryOptions)));
  const floods = [];
  for (const [index, name] of names.entries()) floods.push(await FLOODS[name](registries[index]));
  return {
    registries,
    policies: floods.flatMap(({ policies = [] }) => policies),
    objectsByFlood: floods.map(({ objects }) => objects),
  };
}
