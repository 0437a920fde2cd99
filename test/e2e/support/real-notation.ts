import path from 'node:path';
import { must, run, scratch, writeFiles } from '../../support/process.ts';
import { tool } from './tools.ts';

/** The real notation, with the key of a chain from `certify`, leaf first. */
export function notationWith(...chain) {
  const home = scratch({
    'key.pem': chain[0].keys.privateKey.export({ type: 'pkcs8', format: 'pem' }),
    'chain.pem': chain.map(({ pem }) => pem).join(''),
  });
  const file = (name) => path.join(home, name);
  writeFiles(home, {
    'notation/signingkeys.json': {
      default: 'test',
      keys: [{ name: 'test', keyPath: file('key.pem'), certPath: file('chain.pem') }],
    },
  });

  const command = (config, { registry, byDigest }, args) => [
    tool('notation'),
    [...args, ...(registry.tls ? [] : ['--insecure-registry']), byDigest],
    {
      env: {
        ...registry.env,
        XDG_CONFIG_HOME: config,
        XDG_CACHE_HOME: scratch(),
        SSL_CERT_FILE: path.join(registry.home, 'certs/ca.crt'),
      },
    },
  ];
  return {
    home,
    async sign(image, ...args) {
      await must(...command(home, image, ['sign', ...args]));
      return image;
    },
    /** Whether `notation verify` passes at the strict level, under the counterpart of a `notationSigned`. */
    async accepts(image, { caRootsData, subjects, timestampRootsData, verifyTimestamp, annotations = {} }) {
      const policy = {
        name: 'test',
        registryScopes: ['*'],
        signatureVerification: { level: 'strict', verifyTimestamp },
        trustStores: ['ca:test', ...(timestampRootsData ? ['tsa:test'] : [])],
        trustedIdentities: subjects?.map((subject) => `x509.subject: ${subject}`) ?? ['*'],
      };
      const config = scratch({
        'notation/trustpolicy.json': { version: '1.0', trustPolicies: [policy] },
        'notation/truststore/x509/ca/test/ca.crt': caRootsData,
        'notation/truststore/x509/tsa/test/tsa.crt': timestampRootsData,
      });
      const metadata = Object.entries(annotations).flatMap(([name, value]) => ['-m', `${name}=${value}`]);
      return (await run(...command(config, image, ['verify', ...metadata]))).status === 0;
    },
  };
}
