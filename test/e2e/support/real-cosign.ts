import { readFileSync } from 'node:fs';
import path from 'node:path';
import { must, run, scratch, scratchFile } from '../../support/process.ts';
import { tool } from './tools.ts';

/** A key pair of the real cosign: its own kind, or `privateKey` imported. `format` is 'bundle' or 'legacy'. */
export async function cosignKey(privateKey) {
  const cwd = scratch({ 'private.pem': privateKey?.export({ type: 'pkcs8', format: 'pem' }) });
  const options = ({ registry } = {}) => ({ cwd, env: { COSIGN_PASSWORD: '', ...registry?.env } });
  const reach = ({ registry }) =>
    registry.tls ? ['--registry-cacert', path.join(registry.home, 'certs/ca.crt')] : ['--allow-http-registry'];
  await must(
    tool('cosign'),
    privateKey ? ['import-key-pair', '--key', 'private.pem', '--output-key-prefix', 'cosign'] : ['generate-key-pair'],
    options(),
  );
  const write = async (command, image, format, args) => {
    const offline = [
      '--yes',
      '--key',
      'cosign.key',
      '--use-signing-config=false',
      '--tlog-upload=false',
      `--new-bundle-format=${format === 'bundle'}`,
    ];
    await must(tool('cosign'), [command, ...offline, ...reach(image), ...args, image.byDigest], options(image));
    return image;
  };
  return {
    file: (name) => path.join(cwd, name),
    pem: readFileSync(path.join(cwd, 'cosign.pub'), 'utf8'),
    sign: (image, format = 'bundle', ...args) => write('sign', image, format, args),
    attest: (image, format, type, predicate) =>
      write('attest', image, format, ['--type', type, '--predicate', scratchFile('predicate.json', predicate)]),
    /** Whether `cosign verify` or `cosign verify-attestation` passes. */
    accepts: async (command, image, ...args) =>
      (
        await run(
          tool('cosign'),
          [command, '--key', 'cosign.pub', '--insecure-ignore-tlog', ...reach(image), ...args, image.ref],
          options(image),
        )
      ).status === 0,
  };
}
