import { afterAll, expect, test } from 'vitest';
import { CosignSigner } from '../support/cosign.ts';
import { simpleSigning } from '../support/gpg.ts';
import { convertWith, openShift, openShiftImage, openShiftKey, pemsOf } from '../support/peers.ts';
import { certify, extension } from '../support/pki.ts';
import { Registry } from '../support/registry.ts';
import { ISSUER, Sigstore } from '../support/sigstore.ts';

const registry = await Registry.start();
afterAll(registry.close);
const sigstore = await Sigstore.create();
const convert = convertWith(registry);
const [ci, qa] = [new CosignSigner(), new CosignSigner()];
const [byCi, byQa, unsigned] = [await ci.sign(registry.push()), await qa.sign(registry.push()), registry.push()];
const [vendor, stranger] = [registry.push('vendor/app'), registry.push('stranger/app')];
const team = `${registry.host}/team`;
const cluster = openShift(team, openShiftKey(ci));
const inShop = (scope, signer) => openShift(scope, openShiftKey(signer), { namespace: 'shop' });

async function admitted(objects, images, where?) {
  const { problems, outcomes } = await convert(objects);
  expect(problems).toEqual([]);
  return (await outcomes(images, where)).map((each) => each === 'allow');
}

test('an image outside every scope is admitted, with a warning if the Image is not given', async () => {
  const { outcomes, warnings } = await convert(cluster);
  expect(await outcomes([byCi, byQa, unsigned, vendor])).toEqual(['allow', 'untrusted-signer', 'unsigned', 'allow']);
  expect(warnings).toEqual([expect.stringContaining('the Image "cluster" is not in the input')]);
  expect((await convert([cluster, openShiftImage()])).warnings).toEqual([]);
});

test('the most specific scope wins, and objects with the same scope must all hold', async () => {
  expect(await admitted([cluster, openShift(byQa.name, openShiftKey(qa))], [byCi, byQa])).toEqual([true, true]);
  const both = await qa.sign(await ci.sign(registry.push()));
  expect(await admitted([cluster, openShift(team, openShiftKey(qa))], [byCi, byQa, both])).toEqual([
    false,
    false,
    true,
  ]);
});

test("a digest scope does not free a tag of its repository's requirements", async () => {
  const { outcome, warnings } = await convert([cluster, openShift(byQa.byDigest, openShiftKey(qa))]);
  expect(await outcome(byQa)).toBe('untrusted-signer');
  expect(warnings).toContainEqual(expect.stringContaining('also gets the requirements of its repository'));
});

test('allowedRegistries refuses all others, and lifts no demand of the same scope', async () => {
  const image = openShiftImage({ allowedRegistries: [team, `${registry.host}/vendor`] });
  expect(await admitted([cluster, image], [byCi, unsigned, vendor, stranger])).toEqual([true, false, true, false]);
});

test('blockedRegistries refuses even what a narrower scope would admit', async () => {
  const objects = [openShift(byCi.name, openShiftKey(ci)), openShiftImage({ blockedRegistries: [team] })];
  expect(await admitted(objects, [byCi, vendor])).toEqual([false, true]);
});

test('a closing star is no wildcard to OpenShift, so it allows nothing', async () => {
  expect(await admitted(openShiftImage({ allowedRegistries: [`${registry.host}/vendor/*`] }), [vendor])).toEqual([
    false,
  ]);
});

test('an ImagePolicy governs its own namespace', async () => {
  const { byNamespace, outcome } = await convert(inShop(team, ci));
  expect(await outcome(byCi)).toBe('allow');
  expect(await byNamespace(unsigned, ['shop', 'lab'])).toEqual(['unsigned', 'allow']);
});

test('a cluster scope alone applies, be it the same as that of an ImagePolicy, wider or narrower', async () => {
  for (const scope of [team, byCi.name])
    expect(await admitted([cluster, inShop(scope, qa)], [byCi, byQa])).toEqual([true, false]);
  const images = [byCi, byQa, vendor, await qa.sign(registry.push('vendor/signed'))];
  expect(await admitted([cluster, inShop(registry.host, qa)], images)).toEqual([true, false, false, true]);
});

test.each([
  [{}, [true, false, false]],
  [{ matchPolicy: 'MatchRepository' }, [true, true, false]],
  [{ matchPolicy: 'ExactRepository', exactRepository: { repository: 'vendor.example/app' } }, [false, false, true]],
  [
    { matchPolicy: 'RemapIdentity', remapIdentity: { prefix: team, signedPrefix: 'vendor.example' } },
    [false, false, true],
  ],
])('signedIdentity %#', async (signedIdentity, expected) => {
  const names = [`${team}/app:0`, `${team}/app:other`, 'vendor.example/app:2'];
  const images = names.map((ref, tag) => {
    const image = registry.push('team/app', String(tag));
    return ci.sign(image, { payload: simpleSigning({ ...image, ref }, 'cosign container image signature') });
  });
  expect(await admitted(openShift(team, openShiftKey(ci, signedIdentity)), await Promise.all(images))).toEqual(
    expected,
  );
});

test('only the first key counts, and a Rekor key demands a log entry', async () => {
  expect(await admitted(openShift(team, openShiftKey({ pem: ci.pem + qa.pem })), [byCi, byQa])).toEqual([true, false]);
  const policy = openShiftKey(ci);
  policy.rootOfTrust.publicKey.rekorKeyData = btoa(pemsOf(sigstore).tlog);
  const logged = await sigstore.signer({ keys: ci.keys }).sign(registry.push());
  expect(await admitted(openShift(team, policy), [logged, byCi])).toEqual([true, false]);
});

test('PKI', async () => {
  const root = await certify({ ca: true });
  const signedAs = async (email) => {
    const { keys, certificate } = await certify({ issuer: root, names: [email], usages: ['codeSigning'] });
    return sigstore.signer({ keys, certificate }).sign(registry.push(), { log: false });
  };
  const pki = { caRootsData: btoa(root.pem), pkiCertificateSubject: { email: 'ci@example.com' } };
  const images = [await signedAs('ci@example.com'), await signedAs('qa@example.com')];
  expect(await admitted(openShift(team, { rootOfTrust: { policyType: 'PKI', pki } }), images)).toEqual([true, false]);
});

test('FulcioCAWithRekor', async () => {
  const root = await certify({ ca: true });
  const extensions = [extension('1.3.6.1.4.1.57264.1.1', Buffer.from(ISSUER))];
  const leaf = await certify({ issuer: root, names: ['ci@example.com'], usages: ['codeSigning'], extensions });
  const withEmail = (signedEmail) => {
    const fulcioCAWithRekor = {
      fulcioCAData: btoa(root.pem),
      rekorKeyData: btoa(pemsOf(sigstore).tlog),
      fulcioSubject: { oidcIssuer: ISSUER, signedEmail },
    };
    return openShift(team, { rootOfTrust: { policyType: 'FulcioCAWithRekor', fulcioCAWithRekor } });
  };
  const images = [await sigstore.signer(leaf).sign(registry.push())];
  expect(await admitted(withEmail('ci@example.com'), images)).toEqual([true]);
  expect(await admitted(withEmail('qa@example.com'), images)).toEqual([false]);
});

test('a key that cannot be read rejects its scopes, and no others', async () => {
  const { problems, outcomes } = await convert(openShift(team, openShiftKey({ pem: 'not a key' })));
  expect(problems).toEqual([expect.stringContaining('ClusterImagePolicy "signed"')]);
  expect(await outcomes([byCi, vendor])).toEqual(['rejected', 'allow']);
});
