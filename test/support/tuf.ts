import { createHash, generateKeyPairSync, sign } from 'node:crypto';
import { json } from '@sigstore/core';
import { daysAgo } from './gpg.ts';
import { scratchFile } from './process.ts';
import { listen, toJson } from './registry.ts';

/** A TUF repository with one key for every role. */
export async function startTufRepository() {
  const { publicKey, privateKey } = generateKeyPairSync('ed25519');
  const files = new Map();
  const signed = (type, version, fields, key = privateKey) => {
    const body = { _type: type, spec_version: '1.0.0', version, expires: daysAgo(-1).toISOString(), ...fields };
    return toJson({
      signed: body,
      signatures: [{ keyid: 'key', sig: sign(null, Buffer.from(json.canonicalize(body)), key).toString('hex') }],
    });
  };
  const root = signed('root', 1, {
    consistent_snapshot: false,
    keys: {
      key: {
        keytype: 'ed25519',
        scheme: 'ed25519',
        keyval: { public: Buffer.from(publicKey.export({ format: 'jwk' }).x, 'base64url').toString('hex') },
      },
    },
    roles: Object.fromEntries(
      ['root', 'targets', 'snapshot', 'timestamp'].map((role) => [role, { keyids: ['key'], threshold: 1 }]),
    ),
  });
  const repository = await listen(({ url }, response) => {
    repository.requests++;
    response.writeHead(files.has(url) ? 200 : 404).end(files.get(url));
  });
  let version = 0;
  return Object.assign(repository, {
    requests: 0,
    rootFile: scratchFile('root.json', root),
    publish(trustedRoot, { forged } = {}) {
      const bytes = toJson(trustedRoot);
      const target = { length: bytes.length, hashes: { sha256: createHash('sha256').update(bytes).digest('hex') } };
      version++;
      files.set('/targets/trusted_root.json', bytes);
      files.set(
        '/targets.json',
        signed(
          'targets',
          version,
          { targets: { 'trusted_root.json': target } },
          forged && generateKeyPairSync('ed25519').privateKey,
        ),
      );
      files.set('/snapshot.json', signed('snapshot', version, { meta: { 'targets.json': { version } } }));
      files.set('/timestamp.json', signed('timestamp', version, { meta: { 'snapshot.json': { version } } }));
    },
  });
}
