// The policies of Kyverno, policy-controller and OpenShift, and a way to judge images by what they are converted to.
import { toYaml } from '../../src/convert/config-maps.ts';
import { convertPolicies } from '../../src/convert/convert.ts';
import { ANONYMOUS } from '../../src/logins/keychain.ts';
import { kubernetesObjects } from '../../src/parse/manifests.ts';
import { parseYaml } from '../../src/parse/strict-yaml.ts';
import { compilePolicy } from '../../src/policy/compile/policy.ts';
import { PolicySet } from '../../src/policy/in-force/policy-set.ts';
import { configMapSource } from '../../src/policy/read/source.ts';
import { readTrustedRoot } from '../../src/signature/sigstore/trusted-root.ts';
import { PublicRoot } from '../../src/verify/public-root.ts';
import { publicPem } from './cosign.ts';
import { newVerifier } from './judge.ts';

const object = (apiVersion, kind, name, more, namespace?) => ({
  apiVersion,
  kind,
  metadata: { name, namespace },
  ...more,
});

export const secret = (namespace, name, entries) =>
  object(
    'v1',
    'Secret',
    name,
    { data: Object.fromEntries(Object.entries(entries).map(([key, text]) => [key, btoa(text)])) },
    namespace,
  );

export const configMap = (namespace, name, data) => object('v1', 'ConfigMap', name, { data }, namespace);

/** A ClusterPolicy, or with `namespace` a Policy, that has one rule with these `verifyImages` entries. */
export function kyverno(entries, { rule, spec, namespace, name = 'signed' } = {}) {
  const rules = [
    { name: 'check', match: { any: [{ resources: { kinds: ['Pod'] } }] }, verifyImages: [entries].flat(), ...rule },
  ];
  const kind = namespace ? 'Policy' : 'ClusterPolicy';
  return object(
    'kyverno.io/v1',
    kind,
    name,
    { spec: { validationFailureAction: 'Enforce', rules, ...spec } },
    namespace,
  );
}

/** An attestor entry for keys whose signatures are in no log. */
export const kyvernoKeys = (...signers) => ({
  keys: { publicKeys: signers.map(({ pem }) => pem).join(''), rekor: { ignoreTlog: true } },
});

export const everyImagePasses = (call) => ({ expression: `images.containers.map(image, ${call}).all(e, e > 0)` });

/** By default, any one of the attestors must have signed. */
export function imageValidating(attestors, spec = {}, namespace?) {
  const names = attestors.map(({ name }) => `attestors.${name}`).join(', ');
  const defaults = {
    matchConstraints: {
      resourceRules: [{ apiGroups: [''], apiVersions: ['v1'], operations: ['CREATE'], resources: ['pods'] }],
    },
    attestors,
    validations: [everyImagePasses(`verifyImageSignatures(image, [${names}])`)],
  };
  const kind = `${namespace ? 'Namespaced' : ''}ImageValidatingPolicy`;
  return object('policies.kyverno.io/v1', kind, 'signed', { spec: { ...defaults, ...spec } }, namespace);
}

export const declaredKey = (name, { pem }) => ({
  name,
  cosign: { key: { data: pem }, ctlog: { insecureIgnoreTlog: true } },
});

export const OPTED_IN = { 'policy.sigstore.dev/include': 'true' };

export function policyController(globs, authorities, { name = 'signed', ...spec } = {}) {
  const images = [globs].flat().map((glob) => ({ glob }));
  return object('policy.sigstore.dev/v1beta1', 'ClusterImagePolicy', name, {
    spec: { images, authorities: [authorities].flat(), ...spec },
  });
}

export const noMatchPolicy = (choice) =>
  configMap('cosign-system', 'config-policy-controller', { 'no-match-policy': choice });

/** The parts of a private Sigstore, in PEM. */
export function pemsOf({ root, keys }) {
  const chain = ([{ certChain }]) =>
    certChain.certificates
      .map(
        ({ rawBytes }) =>
          `-----BEGIN CERTIFICATE-----\n${rawBytes.match(/.{1,64}/g).join('\n')}\n-----END CERTIFICATE-----\n`,
      )
      .join('');
  return {
    ca: chain(root.certificateAuthorities),
    tsa: chain(root.timestampAuthorities),
    tlog: publicPem(keys.tlog),
    ctlog: publicPem(keys.ctlog),
  };
}

export function trustRoot(name, sigstore, more = {}) {
  const { ca, tsa, tlog, ctlog } = pemsOf(sigstore);
  const authority = (pem) => [
    { subject: { organization: 'Example', commonName: name }, uri: 'https://ca.example', certChain: btoa(pem) },
  ];
  const log = (pem) => [{ baseURL: 'https://log.example', hashAlgorithm: 'sha-256', publicKey: btoa(pem) }];
  const sigstoreKeys = {
    certificateAuthorities: authority(ca),
    timestampAuthorities: authority(tsa),
    tLogs: log(tlog),
    ctLogs: log(ctlog),
    ...more,
  };
  return object('policy.sigstore.dev/v1alpha1', 'TrustRoot', name, { spec: { sigstoreKeys } });
}

/** A ClusterImagePolicy, or with `namespace` an ImagePolicy. */
export function openShift(scopes, policy, { name = 'signed', namespace } = {}) {
  const kind = namespace ? 'ImagePolicy' : 'ClusterImagePolicy';
  return object('config.openshift.io/v1', kind, name, { spec: { scopes: [scopes].flat(), policy } }, namespace);
}

export const openShiftKey = ({ pem }, signedIdentity = { matchPolicy: 'MatchRepository' }) => ({
  rootOfTrust: { policyType: 'PublicKey', publicKey: { keyData: btoa(pem) } },
  signedIdentity,
});

export const openShiftImage = (registrySources) =>
  object('config.openshift.io/v1', 'Image', 'cluster', { spec: { registrySources } });

const SHIPPED_ROOT = new PublicRoot().current;

/**
 * Returns convert(objects, options), whose result has what the command would print, and `outcomes(images, where)`. An
 * outcome is 'allow' or a code, such as 'unsigned', or 'warn: unsigned' from a policy that does not enforce.
 * `sigstore` stands in for the public one.
 */
export function convertWith(registry, sigstore?) {
  const publicRoot = sigstore ? readTrustedRoot(JSON.stringify(sigstore.root)) : SHIPPED_ROOT;
  return async (objects, options = {}) => {
    const converted = await convertPolicies(JSON.parse(JSON.stringify([objects].flat())), {
      namespace: 'countersign',
      approximate: false,
      publicRoot: JSON.parse(publicRoot.json),
      ...options,
    });
    const configMaps = kubernetesObjects(converted.configMaps.map(toYaml).join('---\n'));
    const policies = await Promise.all(configMaps.map((each) => load(each, registry)));
    const set = new PolicySet(policies.filter(({ namespace }) => !namespace));
    const policiesFor = ({ namespace = 'shop', labels = OPTED_IN } = {}) =>
      set.select(
        namespace,
        { ...labels, 'kubernetes.io/metadata.name': namespace },
        policies.filter((each) => each.namespace === namespace),
      );

    async function outcome(image, where = {}) {
      const verifier = newVerifier({ publicRoot: Object.create(new PublicRoot(), { current: { value: publicRoot } }) });
      const context = { keychain: async () => ANONYMOUS, namespace: where.namespace ?? 'shop' };
      const findings = await Promise.all(
        policiesFor(where).map((each) => verifier.verify(image.ref ?? image, each, context)),
      );
      for (const mode of ['enforce', 'warn', 'audit']) {
        const failed = findings.find(({ verdict, policy }) => verdict !== 'allow' && policy.mode === mode);
        if (failed) return mode === 'enforce' ? failed.code : `${mode}: ${failed.code}`;
      }
      return 'allow';
    }
    return {
      ...converted,
      configMaps,
      documents: configMaps.map(({ data }) => parseYaml(data['policy.yaml'])),
      policiesFor,
      outcome,
      outcomes: (images, where?) => Promise.all(images.map((image) => outcome(image, where))),
      byNamespace: (image, namespaces) => Promise.all(namespaces.map((namespace) => outcome(image, { namespace }))),
    };
  };
}

/** As a cluster would load it. Only the way to the registry is added, which a namespace policy inherits. */
async function load({ metadata, data }, registry) {
  const namespace = metadata.namespace === 'countersign' ? undefined : metadata.namespace;
  const reach = registry && !namespace ? { 'registries.conf': registry.policyFiles['registries.conf'] } : {};
  const policy = await compilePolicy(configMapSource({ metadata, data: { ...data, ...reach } }, namespace));
  if (!policy.valid) throw new Error(`invalid policy: ${policy.problem}`);
  return policy;
}
