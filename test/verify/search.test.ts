// What the search for signatures concludes when a key, a store or a repository is out of reach.
import { afterAll, describe, expect, test } from 'vitest';
import { readPublicKeys } from '../../src/signature/sigstore/public-key.ts';
import { RemoteKeys } from '../../src/verify/remote-keys.ts';
import { CosignSigner } from '../support/cosign.ts';
import { gpgSigner } from '../support/gpg.ts';
import { judgeWith, newVerifier } from '../support/judge.ts';
import { NotationSigner } from '../support/notation.ts';
import { Registry } from '../support/registry.ts';
import { ocspAt } from '../support/revocation.ts';

const registry = await Registry.start();
afterAll(registry.close);
const judge = judgeWith(registry);
const ci = new CosignSigner();

describe('where one of two KMS keys has never been read', async () => {
  const keyRefs = ['hashivault://read', 'hashivault://unread'];
  const remoteKeys = new RemoteKeys(async () => readPublicKeys(Buffer.from(ci.pem), keyRefs[0]));
  await remoteKeys.refresh({ uri: keyRefs[0] });
  const judgeWithKeys = (image, fields) =>
    judge(image, { type: 'cosignSigned', keyRefs, ...fields }, { verifier: newVerifier({ remoteKeys }) });

  test('a signature by the other is enough', async () => {
    expect(await judgeWithKeys(await ci.sign(registry.push()))).toMatchObject({ verdict: 'allow' });
  });

  test('an attestation by the other is not enough if all must pass', async () => {
    const fields = { type: 'attested', predicateType: 'vuln', select: 'all' };
    expect(await judgeWithKeys(await ci.attest(registry.push()), fields)).toMatchObject({
      code: 'unreachable',
      reason: expect.stringContaining('hashivault://unread'),
    });
  });

  test('an outage of the registry cannot be waived', async () => {
    const image = await ci.sign(registry.push());
    registry.intercept = ({ url }, response) => url.includes('.sig') && response.writeHead(503).end();
    const verdict = await judgeWithKeys(image).finally(() => (registry.intercept = undefined));
    expect(verdict).toMatchObject({ code: 'unreachable', outage: false });
  });
});

test('a signatureRepository that registries.conf blocks is a denial', async () => {
  const image = await ci.sign(registry.push());
  const blocked = '[[registry]]\nlocation = "signatures.invalid"\nblocked = true\n';
  const files = { 'registries.conf': registry.policyFiles['registries.conf'] + blocked };
  expect(
    await judge(image, ci.requirement({ signatureRepository: 'signatures.invalid/app' }), { files }),
  ).toMatchObject({
    code: 'rejected',
    reason: 'registries.conf blocks the signatureRepository',
  });
});

test('a revocation responder is asked over plain HTTP alone', async () => {
  const signer = await NotationSigner.create({ extensions: [ocspAt('ldap://responder.invalid')] });
  expect(await judge(await signer.sign(registry.push()), signer.requirement())).toMatchObject({
    code: 'unreachable',
    reason: expect.stringContaining('only http addresses are asked'),
  });
});

test('a denial names the lookaside in which it found no GPG signature', async () => {
  const { reason } = await judge(registry.push(), (await gpgSigner()).requirement());
  expect(reason).toContain(`(lookaside ${registry.url}/lookaside)`);
});
