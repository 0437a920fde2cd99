// Which images and objects a converted policy reaches: no fewer than its source, and no other hosts in silence.
import { describe, expect, test } from 'vitest';
import { parseImage } from '../../src/image/reference.ts';
import { acceptsAnything, findScope, rejectsAll } from '../../src/policy/scopes.ts';
import { CosignSigner } from '../support/cosign.ts';
import {
  configMap,
  convertWith,
  declaredKey,
  imageValidating,
  kyverno,
  kyvernoKeys,
  noMatchPolicy,
  openShift,
  openShiftKey,
  policyController,
} from '../support/peers.ts';

const convert = convertWith();
const ci = new CosignSigner();
const byKey = { key: { data: ci.pem } };
const entry = (imageReferences, more?) => ({ imageReferences, attestors: [{ entries: [kyvernoKeys(ci)] }], ...more });
const APPROXIMATE = { approximate: true };

/** What each image needs, by its name alone. */
function needs({ policiesFor }, ...images) {
  return images.map((image) => {
    const scopes = policiesFor().map((policy) => findScope(policy.scopes, parseImage(image)));
    return scopes.some(rejectsAll) ? 'rejected' : scopes.every(acceptsAnything) ? 'nothing' : 'a signature';
  });
}

describe.each([
  ['a ClusterPolicy', (pattern) => kyverno(entry([pattern]))],
  [
    'an ImageValidatingPolicy',
    (glob) => imageValidating([declaredKey('ci', ci)], { matchImageReferences: [{ glob }] }),
  ],
  ['policy-controller', (pattern) => [policyController(pattern.replaceAll('*', '**'), byKey), noMatchPolicy('allow')]],
])('in %s', (_, policyFor) => {
  test.each([
    ['*.cloud.example/team/*', 'eu.cloud.example/team/app'],
    ['*.dkr.ecr.*.amazonaws.com/*', '1.dkr.ecr.eu-west-1.amazonaws.com/app'],
    ['*gcr.io/team/*', 'gcr.io/team/app'],
    ['registry.example.com*', 'registry.example.com/app'],
  ])('%s is a problem, unless --approximate keeps it to its hosts', async (pattern, image) => {
    const exact = await convert(policyFor(pattern));
    expect(exact.problems).toEqual([expect.stringMatching(/hosts that the source left alone; --approximate takes/)]);
    expect(needs(exact, image, 'other.example/app')).toEqual(['a signature', 'a signature']);
    const near = await convert(policyFor(pattern), APPROXIMATE);
    expect(near.problems).toEqual([]);
    expect(needs(near, image, 'other.example/app')).toEqual(['a signature', 'nothing']);
  });

  test.each(['*/team/app*', '123.dkr.ecr.*.amazonaws.com/*', 'team.azurecr*', '*registry.example.com/*'])(
    '%s stays a problem',
    async (pattern) => {
      expect((await convert(policyFor(pattern), APPROXIMATE)).problems).toEqual([
        expect.stringContaining('name each registry in full'),
      ]);
    },
  );

  test.each(['a.example/${TEAM}/*', '$REGISTRY/*', 'a.example/$(TEAM)/*', 'a.example/{{ .Values.team }}/*'])(
    '%s is not yet filled in, so everything is rejected',
    async (pattern) => {
      const converted = await convert(policyFor(pattern));
      expect(converted.problems).toEqual([expect.stringMatching(/is filled in on the way|variables are not/)]);
      expect(needs(converted, 'a.example/shop/app')).toEqual(['rejected']);
    },
  );
});

test.each([
  ['a scope', openShift('a.example/${TEAM}', openShiftKey(ci))],
  ['a namespace', kyverno(entry(['*']), { rule: { match: { resources: { namespaces: ['${NAMESPACE}'] } } } })],
  [
    'a label',
    kyverno(entry(['*']), { rule: { match: { resources: { namespaceSelector: { matchLabels: { a: '${A}' } } } } } }),
  ],
])('so is a variable in %s', async (_, policy) => {
  const converted = await convert(policy);
  expect(converted.problems).toEqual([expect.stringContaining('is filled in on the way')]);
  expect(needs(converted, 'a.example/shop/app')).toEqual(['rejected']);
});

describe('where policy-controller refuses what no policy matches', () => {
  test('a glob between stars grows to every image, if all that it lets in is signed', async () => {
    const signed = await convert(policyController('**team**', byKey), APPROXIMATE);
    expect(signed.problems).toEqual([]);
    expect(needs(signed, 'a.example/team', 'b.example/app')).toEqual(['a signature', 'a signature']);
    for (const policy of [
      policyController('**team**', { static: { action: 'pass' } }),
      policyController('**team**', byKey, { mode: 'warn' }),
    ]) {
      const converted = await convert(policy, APPROXIMATE);
      expect(converted.problems).toEqual([expect.stringContaining('lets nothing in')]);
      expect(needs(converted, 'b.example/app')).toEqual(['rejected']);
    }
  });

  test('but not over a host that another policy lets pass', async () => {
    const vendor = policyController('vendor.example/**', { static: { action: 'pass' } }, { name: 'vendor' });
    const { problems } = await convert([policyController('**team**', byKey), vendor], APPROXIMATE);
    expect(problems).toEqual([expect.stringContaining('hosts that the source left alone')]);
  });

  test('nor over one where another policy asks something else', async () => {
    const ban = policyController('**evil**', { static: { action: 'fail' } }, { name: 'ban' });
    const { problems } = await convert([policyController('a.example/**', byKey), ban], APPROXIMATE);
    expect(problems).toEqual([expect.stringContaining('hosts that the source left alone')]);
  });

  test.each(['**', '**@sha256:*'])('beside %s, no other glob needs to be exact', async (glob) => {
    expect((await convert(policyController([glob, 'a.example/team/*'], byKey))).problems).toEqual([]);
  });

  test('a glob for a domain lets in that domain', async () => {
    const converted = await convert(
      policyController('**.vendor.example/**', { static: { action: 'pass' } }),
      APPROXIMATE,
    );
    expect(converted.problems).toEqual([]);
    expect(needs(converted, 'eu.vendor.example/db', 'other.example/db')).toEqual(['nothing', 'rejected']);
  });
});

describe("Kyverno's own ConfigMap", () => {
  const withSettings = (pattern, data) =>
    convert([kyverno(entry([pattern])), configMap('kyverno', 'my-kyverno', data)]);

  test('with another default registry, short names are covered too, and that is a problem', async () => {
    const converted = await withSettings('own.example/team/*', { defaultRegistry: 'own.example' });
    expect(converted.problems).toEqual([expect.stringContaining('also matches images with no registry')]);
    expect(needs(converted, 'team/app', 'own.example/team/app', 'other/app')).toEqual([
      'a signature',
      'a signature',
      'nothing',
    ]);
    expect((await withSettings('other.example/*', { defaultRegistry: 'own.example' })).problems).toEqual([]);
  });

  test.each([
    ['team/*', 'team/app'],
    ['nginx:1.27', 'nginx:1.27'],
  ])('%s matches a short name only if names stay as written', async (pattern, image) => {
    expect(needs(await withSettings(pattern, { enableDefaultRegistryMutation: 'false' }), image)).toEqual([
      'a signature',
    ]);
    expect(needs(await withSettings(pattern, { enableDefaultRegistryMutation: 'true' }), image)).toEqual(['nothing']);
  });
});

test('a skip of Docker Hub spares no short name that Kyverno sends elsewhere', async () => {
  const policy = kyverno(entry(['*'], { skipImageReferences: ['docker.io/*'] }));
  const { problems, policiesFor } = await convert([
    policy,
    configMap('kyverno', 'kyverno', { defaultRegistry: 'own.example' }),
  ]);
  expect(problems).toEqual([expect.stringContaining('would also skip images with no registry')]);
  expect(policiesFor()[0].exceptions).toEqual([]);
});

test('a rule for pods and for another kind holds for pods, and names the rest', async () => {
  const rule = {
    match: { resources: { kinds: ['Pod', 'Task'] } },
    imageExtractors: { Task: [{ path: '/spec/steps/*/image' }] },
  };
  const converted = await convert(kyverno(entry(['*']), { rule }));
  expect(converted.problems).toEqual([expect.stringContaining('keep Kyverno for them')]);
  expect(needs(converted, 'a.example/app')).toEqual(['a signature']);
});

test('a skipped image is spared its signature, and still needs its digest', async () => {
  const skipping = entry(['a.example/*'], { skipImageReferences: ['a.example/vendor/*'], mutateDigest: false });
  const { outcomes } = await convert(kyverno(skipping));
  const images = ['a.example/vendor/db:1', `a.example/vendor/db@sha256:${'ab'.repeat(32)}`];
  expect(await outcomes(images)).toEqual(['condition-failed', 'allow']);
});

const forKinds = (...filters) =>
  kyverno(entry(['*']), { rule: { match: { any: filters.map((resources) => ({ resources })) } } });
const forResources = (apiGroups, resources) =>
  imageValidating([declaredKey('ci', ci)], { matchConstraints: { resourceRules: [{ apiGroups, resources }] } });

test.each([
  ['a custom kind', forKinds({ kinds: ['tekton.dev/v1/TaskRun'] })],
  ['a Service', forKinds({ kinds: ['Service'] })],
  ['a custom resource', forResources(['tekton.dev'], ['taskruns'])],
])('a rule for %s is left out, and named', async (_, policy) => {
  const converted = await convert(policy);
  expect(converted.problems).toEqual([expect.stringContaining('matches no pod')]);
  expect(needs(converted, 'a.example/app')).toEqual(['nothing']);
});

test.each([
  forKinds({ kinds: ['apps/v1/Deployment'] }),
  forKinds({ kinds: ['Pod/ephemeralcontainers'] }),
  forKinds({ kinds: ['argoproj.io/*/Rollout'] }),
  forKinds({ kinds: ['TaskRun'] }, { kinds: ['Pod'], namespaces: ['shop'] }),
  forResources(['apps'], ['deployments']),
])('a rule for what makes pods holds for pods (%#)', async (policy) => {
  const converted = await convert(policy);
  expect(converted.problems).toEqual([]);
  expect(needs(converted, 'a.example/app')).toEqual(['a signature']);
});
