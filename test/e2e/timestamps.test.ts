// RFC 3161 timestamps as OpenSSL's authority really writes them.
import { X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import path from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { base64, CosignSigner, VULN } from '../support/cosign.ts';
import { outcomeWith } from '../support/judge.ts';
import { must, scratch, writeFiles } from '../support/process.ts';
import { Registry } from '../support/registry.ts';

const registry = await Registry.start();
afterAll(registry.close);

const NEW_KEY = { rsa: 'rsa:2048', ec: 'ec -pkeyopt ec_paramgen_curve:P-384' };

async function authority({ key, digest, digits }) {
  const cwd = scratch({
    serial: '01',
    'tsa.cnf': [
      '[tsa]',
      'default_tsa = tsa',
      'serial = serial',
      'default_policy = 1.2.3',
      'digests = sha256, sha384, sha512',
      `signer_digest = ${digest}`,
      `clock_precision_digits = ${digits}`,
    ].join('\n'),
  });
  const openssl = (line) => must('openssl', line.split(' '), { cwd });
  const read = (name) => readFileSync(path.join(cwd, name));
  const certify = (name, more) =>
    openssl(`req -x509 -noenc -newkey ${NEW_KEY[key]} -subj /CN=${name} -keyout ${name}.key -out ${name}.pem ${more}`);
  await certify('ca', '-addext keyUsage=critical,keyCertSign');
  await certify(
    'tsa',
    '-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:false -addext extendedKeyUsage=critical,timeStamping',
  );
  const certificates = ['tsa.pem', 'ca.pem'].map((name) => ({ rawBytes: base64(new X509Certificate(read(name)).raw) }));
  return {
    root: {
      mediaType: 'application/vnd.dev.sigstore.trustedroot+json;version=0.1',
      timestampAuthorities: [{ certChain: { certificates }, validFor: { start: '2000-01-01T00:00:00Z' } }],
    },
    async stamp(data) {
      writeFiles(cwd, { data });
      await openssl(`ts -query -data data -${digest} -cert -out query`);
      await openssl('ts -reply -config tsa.cnf -queryfile query -signer tsa.pem -inkey tsa.key -out reply');
      return read('reply');
    },
  };
}

/** `maxAge` passes only if the timestamp verifies. */
async function outcomeStamped(root, stamp) {
  const material = async ({ signature }) => ({
    publicKey: { hint: 'hint' },
    timestampVerificationData: { rfc3161Timestamps: [{ signedTimestamp: base64(await stamp(signature)) }] },
  });
  const signer = new CosignSigner({ witness: { material } });
  const image = await signer.bundle(registry.push(), { predicateType: VULN });
  const requirement = signer.requirement({
    type: 'attested',
    predicateType: 'vuln',
    trustedRootPath: 'root.json',
    maxAge: '1h',
  });
  return outcomeWith(registry, { 'root.json': root })(image, requirement);
}

test.each([
  { key: 'ec', digest: 'sha256', digits: 0 },
  { key: 'ec', digest: 'sha384', digits: 1 },
  { key: 'ec', digest: 'sha512', digits: 6 },
  { key: 'rsa', digest: 'sha256', digits: 0 },
  { key: 'rsa', digest: 'sha384', digits: 0 },
  { key: 'rsa', digest: 'sha512', digits: 6 },
])('$key with $digest and $digits digits of a second', async (options) => {
  const { root, stamp } = await authority(options);
  const damaged = (edit) => async (signature) => {
    const reply = await stamp(signature);
    edit(reply);
    return reply;
  };
  // A day later is within the certificate's life, so only the authority's signature stands against it.
  const tomorrow = new Date(Date.now() + 86_400_000).toISOString().replaceAll(/\D/g, '').slice(0, 14);
  const postdate = (reply) => reply.write(tomorrow, reply.toString('latin1').search(/\d{14}[.Z]/));
  expect({
    good: await outcomeStamped(root, stamp),
    overOtherData: await outcomeStamped(root, () => stamp('other data')),
    withAnotherTime: await outcomeStamped(root, damaged(postdate)),
    withBadSignature: await outcomeStamped(
      root,
      damaged((reply) => (reply[reply.length - 1] ^= 1)),
    ),
    byAnotherAuthority: await outcomeStamped(root, (await authority(options)).stamp),
  }).toEqual({
    good: 'allow',
    overOtherData: 'expired',
    withAnotherTime: 'expired',
    withBadSignature: 'expired',
    byAnotherAuthority: 'expired',
  });
});
