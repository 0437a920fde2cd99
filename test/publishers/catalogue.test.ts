import { readdirSync } from 'node:fs';
import path from 'node:path';
import { afterAll, describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { compileAlone } from '../../src/policy/in-force/trials.ts';
import { lintRequirements } from '../../src/policy/tools/lint-requirements.ts';
import { allPublishers, findListing } from '../../src/publishers/catalogue.ts';
import { kindOfPublisher, trustsOf } from '../../src/publishers/entries.ts';
import { idOfKey } from '../../src/signature/signer-id.ts';
import { mirroredPolicy, pushAs, runDraft } from '../support/drafts.ts';
import { admits, identityOf, identityOfRun } from '../support/identities.ts';
import { countersign, PROJECT, scratch, scratchFile } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { Sigstore } from '../support/sigstore.ts';

const scopes = allPublishers().flatMap(({ images }) => images.flatMap((each) => each.scopes));
const trusts = scopes.flatMap((scope) => trustsOf(findListing(scope)));
const trustedAt = (name, identity) =>
  trustsOf(findListing(name)).some(({ requirement: { keyless } }) => keyless && admits(keyless, identity));

test('32 publishers have a signer, and no scope is listed twice', () => {
  expect(allPublishers().filter((each) => ['key', 'keyless'].includes(kindOfPublisher(each)))).toHaveLength(32);
  expect(scopes).toEqual([...new Set(scopes)]);
});

test('every signer compiles with no warning, and each key is the one whose hash was published', async () => {
  const ids = {};
  for (const trust of trusts) {
    const policy = await compileAlone(trust);
    expect(policy.problem, trust.listing.scope).toBeUndefined();
    expect(lintRequirements(policy)).toEqual([]);
    const [{ keys = [], keyring = [] }] = policy.scopes.fallback.requirements;
    for (const id of [
      ...keys.map(({ spki }) => idOfKey(spki).slice(7)),
      ...keyring.map((key) => key.primaryFingerprint),
    ])
      ids[trust.requirement.keyPath] = id;
  }
  expect(ids).toEqual({
    'argo-workflows.pub': '51be5e09a93a67ab9bc6654464208dd98175a73a2c2229dbfc9b9b58b304d52c',
    'cert-manager.pub': '20a9d8524b982644a958d6a301dcc9296671bc76e924334f28cd7231d8f2e8fa',
    'docker-hardened-1.pub': '1b431f0d467ecc9e3d97e5b446980599a99c3a386e42ea628b172db1051c737b',
    'docker-hardened-2.pub': '118ba556dd52f4aec67018efd316c285c783cd3e54cc0f4527605715c643887c',
    'istio-2.pub': '3ca12dbb6fddae7effe372a6248dbf68b7b7dc8ad0c58c3281203c546dde5c46',
    'red-hat.gpg': '567E347AD0044ADE55BA8A5F199E2F91FD431D51',
    'red-hat-sigstore.pub': 'ba9d26350d78893a20f337e2153a113108bfcf064085afaee60d446e63405576',
    'sealed-secrets.pub': 'f0e0d65781a374c1a511734e97b1be45411b7382ae5d3e8c72cac085115ec496',
    'strimzi.pub': 'dcc6181cb627c6663c91ebac05c25abd05079de4c051a30ea0275386992b3bbf',
    'tekton.pub': 'ef0580597d0c3b7ff3ec827d6a02412ae4afae6ee3eac61f043ace8fab0302e2',
  });
  expect(readdirSync(path.join(PROJECT, 'src/publishers/catalogue/keys')).sort()).toEqual(Object.keys(ids).sort());
});

const TAG = 'refs/tags/v5.2.3';
/** An image, the repository and workflow that release it, and the ref. A reusable workflow has a star. */
const RELEASES = [
  ['quay.io/argoproj/argocd', 'argoproj/argo-cd', '*image-reuse.yaml'],
  ['quay.io/argoproj/argo-rollouts', 'argoproj/argo-rollouts', '*image-reuse.yaml'],
  ['cgr.dev/chainguard/static', 'chainguard-images/images', 'release.yaml', 'refs/heads/main'],
  ['quay.io/cilium/operator-aws', 'cilium/cilium', 'build-images-releases.yaml'],
  ['quay.io/cilium/cilium-envoy', 'cilium/proxy', '*build-envoy-images-release-base.yaml', 'refs/heads/v1.35'],
  ['ghcr.io/cloudnative-pg/cloudnative-pg', 'cloudnative-pg/cloudnative-pg', 'release-publish.yml'],
  ['ghcr.io/cloudnative-pg/postgresql', 'cloudnative-pg/postgres-containers', '*bake_targets.yml', 'refs/heads/main'],
  ['ghcr.io/dexidp/dex', 'dexidp/dex', '*artifacts.yaml'],
  ['docker.io/envoyproxy/gateway', 'envoyproxy/gateway', 'release.yaml'],
  ['ghcr.io/external-secrets/external-secrets', 'external-secrets/external-secrets', 'release.yml', 'refs/heads/main'],
  ['public.ecr.aws/falcosecurity/falco', 'falcosecurity/falco', '*reusable_publish_docker.yaml', 'refs/tags/0.40.0'],
  ['docker.io/falcosecurity/falcoctl', 'falcosecurity/falcoctl', '*docker-image.yaml'],
  ['ghcr.io/fluent/fluent-bit', 'fluent/fluent-bit', 'staging-release.yaml', 'refs/heads/master'],
  ['ghcr.io/fluxcd/source-controller', 'fluxcd/source-controller', 'release.yml'],
  ['docker.io/fluxcd/flux-cli', 'fluxcd/flux2', 'release.yaml'],
  ['ghcr.io/grafana/grafana-operator', 'grafana/grafana-operator', 'release.yaml'],
  ['public.ecr.aws/karpenter/controller', 'aws/karpenter-provider-aws', 'release.yaml'],
  ['ghcr.io/kedacore/keda-metrics-apiserver', 'kedacore/keda', 'release-build.yml'],
  ['reg.kyverno.io/kyverno/kyvernopre', 'kyverno/kyverno', 'release.yaml'],
  ['cr.l5d.io/linkerd/proxy', 'linkerd/linkerd2', 'release.yml', 'refs/tags/edge-26.1.1'],
  ['quay.io/metallb/speaker', 'metallb/metallb', 'publish.yaml'],
  [
    'docker.io/otel/opentelemetry-collector-k8s',
    'open-telemetry/opentelemetry-collector-releases',
    '*base-release.yaml',
  ],
  ['quay.io/prometheus-operator/admission-webhook', 'prometheus-operator/prometheus-operator', 'publish.yaml'],
  ['ghcr.io/rook/ceph', 'rook/rook', 'push-build.yaml'],
  ['quay.io/strimzi/kafka', 'strimzi/strimzi-kafka-operator', 'cve-rebuild.yml', 'refs/heads/release-0.49.x'],
  ['mirror.gcr.io/aquasec/trivy', 'aquasecurity/trivy', '*reusable-release.yaml'],
  ['docker.io/aquasec/trivy-operator', 'aquasecurity/trivy-operator', 'release.yaml'],
  ['quay.io/jetstack/trust-manager', 'cert-manager/trust-manager', 'release.yaml'],
];

test.each(RELEASES)(
  '%s takes its release, and no fork, other workflow or pull request',
  (image, repository, workflow, ref = TAG) => {
    const file = workflow.replace('*', '');
    const release = { repository, file, ref };
    const pullRequest = { ref: 'refs/pull/1/merge', trigger: 'pull_request' };
    const signer = `${repository}/.github/workflows/${file}@${ref}`;
    expect(trustedAt(image, identityOfRun(release))).toBe(true);
    const others = [
      { repository: `${repository}x` },
      { repository: `x${repository}` },
      { file: 'ci.yml' },
      { file: file.replace('.', '-') },
      pullRequest,
      ...(workflow.startsWith('*')
        ? [
            { signer, repository: 'mallory/app' },
            { signer, ...pullRequest },
          ]
        : []),
    ];
    expect(others.filter((other) => trustedAt(image, identityOfRun({ ...release, ...other })))).toEqual([]);
  },
);

test("Flux's shared workflow counts for the controller's own release, and Google's signers for their own registry", () => {
  const signer = 'fluxcd/gha-workflows/.github/workflows/controller-release.yaml@refs/tags/v0.11.0';
  const helm = (run) =>
    trustedAt(
      'ghcr.io/fluxcd/helm-controller',
      identityOfRun({ repository: 'fluxcd/helm-controller', signer, ...run }),
    );
  expect(helm({})).toBe(true);
  expect(helm({ repository: 'fluxcd/source-controller' })).toBe(false);
  expect(helm({ ref: 'refs/heads/try' })).toBe(false);
  expect(helm({ trigger: 'workflow_dispatch' })).toBe(false);
  const google = (subject) =>
    identityOf({ issuer: 'https://accounts.google.com', subject: `${subject}.iam.gserviceaccount.com` });
  expect(trustedAt('registry.k8s.io/pause', google('krel-trust@k8s-releng-prod'))).toBe(true);
  expect(trustedAt('registry.k8s.io/pause', google('krel-staging@k8s-releng-prod'))).toBe(false);
  expect(trustedAt('gcr.io/distroless/static', google('keyless@distroless'))).toBe(true);
  expect(trustedAt('gcr.io/knative-releases/a/b', google('signer@knative-releases'))).toBe(true);
  expect(trustedAt('gcr.io/knative-releases/a/b', google('signer@knative-nightly'))).toBe(false);
});

describe('policy publishers', () => {
  const publishers = (...args) => countersign(['policy', 'publishers', ...args]);

  test('lists each entry, and says that none has met its registry', async () => {
    const { stdout } = await publishers();
    expect(stdout).toMatch(/^keda +keyless +derived +2026-12 +ghcr.io\/kedacore\/keda/m);
    expect(stdout).toMatch(/^velero +unsigned/m);
    expect(stdout).toContain('No entry has been tried');
    expect(JSON.parse((await publishers('-o', 'json')).stdout).publishers).toHaveLength(allPublishers().length);
  });

  test.each(['Argo CD', 'cert-manager', 'red-hat', 'trivy', 'elastic'])(
    'prints %s as a policy that needs no other file',
    async (name) => {
      const { stdout } = await publishers(name);
      expect(stdout).toMatch(/^# .*from these sources, read in 2026-12:\n# - \S/);
      expect((await countersign(['policy', 'check', scratchFile('entry.yaml', stdout)])).status).toBe(0);
      expect(parse(stdout).default).toEqual([{ type: 'reject' }]);
    },
  );

  test('names a typo', async () => {
    expect(await publishers('kyvreno')).toMatchObject({
      status: 2,
      stderr: expect.stringContaining('did you mean "kyverno"'),
    });
  });
});

describe('in a draft', async () => {
  const [registry, sigstore] = [await Registry.start(), await Sigstore.create()];
  afterAll(registry.close);
  const draftOf = (...images) =>
    runDraft([
      '--policy',
      scratch(mirroredPolicy(registry)),
      '--trusted-root',
      scratchFile('root.json', sigstore.root),
      ...images,
    ]);

  test('an entry finds the signatures where its publisher keeps them, and a forged image beside a good one gains nothing', async () => {
    const good = pushAs(registry, 'ghcr.io/kyverno/kyverno:v1.2.3');
    await sigstore.signAsRun(
      { ...good, path: 'ghcr-io/kyverno/signatures' },
      { repository: 'kyverno/kyverno', file: 'release.yaml' },
      'sign',
    );
    const forged = await sigstore.signAsRun(pushAs(registry, 'ghcr.io/kyverno/kyverno:v1.2.4'), {
      repository: 'mallory/kyverno',
    });
    const draft = await draftOf(good, forged);
    expect(await draft.outcomeOf(good)).toBe('verified');
    expect(draft.exceptions).toMatchObject([{ images: [forged.ref], reason: expect.stringContaining('WARNING') }]);
    expect(draft.files['policy.yaml']).not.toContain('mallory');
  });

  test('a build that the entry rejects gets no exception, and stays refused', async () => {
    const malicious = `docker.io/aquasec/trivy:0.69.4@${findListing('docker.io/aquasec/trivy').images.rejects[0].digest}`;
    const draft = await draftOf(malicious, pushAs(registry, 'docker.io/aquasec/trivy:0.69.5'));
    expect(draft.exceptions).toEqual([]);
    expect(draft.stdout).toMatch(/Still refused[^]*malicious/);
    expect(draft.scopes).toEqual({
      [malicious.replace(':0.69.4', '')]: [{ type: 'reject' }],
      'docker.io/aquasec/trivy:0.69.5': [{ type: 'reject' }],
      'docker.io/aquasec/trivy:0.69.6': [{ type: 'reject' }],
    });
  });

  test('a keyless signer is not trusted where the publisher signs by key, and is doubted where it does not sign', async () => {
    const byMallory = (name) => sigstore.signAsRun(pushAs(registry, name), { repository: 'mallory/x' });
    const [keyed, unsigned] = [
      await byMallory('docker.io/elastic/kibana:8'),
      await byMallory('docker.io/dexidp/dex:1'),
    ];
    const draft = await draftOf(keyed, unsigned);
    expect(Object.keys(draft.scopes)).toEqual([unsigned.name]);
    expect(draft.stderr).toMatch(/kibana:8: it is not signed as Elastic signs/);
    expect(draft.files['policy.yaml']).toMatch(/CONFIRM[^]*does not sign this/);
    expect(draft.stdout).toMatch(/catalogue\s+lists\s+it\s+as\s+unsigned/);
  });

  test('it says where to get a key that the catalogue lacks', async () => {
    const { exceptions } = await draftOf(pushAs(registry, 'docker.io/elastic/kibana:9'));
    expect(exceptions[0].reason).toContain('https://artifacts.elastic.co/cosign.pub');
  });
});
