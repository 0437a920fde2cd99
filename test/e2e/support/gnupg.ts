import { readFileSync } from 'node:fs';
import path from 'node:path';
import { DAY } from '../../support/gpg.ts';
import { must, scratch } from '../../support/process.ts';
import { toJson } from '../../support/registry.ts';

/** A key made by the real GnuPG ten days ago, in a home of its own. */
export async function gnupgKey({ algorithm = 'ed25519', expires = 'never', subkey } = {}) {
  const env = { GNUPGHOME: scratch() };
  const output = path.join(env.GNUPGHOME, 'output');
  const gpg = (daysAgo, args, input) => {
    const time = `${Math.floor((Date.now() - daysAgo * DAY) / 1000)}!`;
    return must(
      'gpg',
      ['--batch', '--yes', '--pinentry-mode', 'loopback', '--passphrase', '', '--faked-system-time', time, ...args],
      { env, input },
    );
  };
  const bytesOf = async (daysAgo, args, input) => (
    await gpg(daysAgo, ['--output', output, ...args], input),
    readFileSync(output)
  );
  await gpg(10, [
    '--quick-generate-key',
    'Release <release@example.com>',
    algorithm,
    subkey ? 'cert' : 'sign',
    expires,
  ]);
  const fingerprint = /^fpr:+(\w+)/m.exec(await gpg(0, ['--with-colons', '--list-keys']))[1];
  if (subkey) await gpg(10, ['--quick-add-key', fingerprint, subkey, 'sign']);
  return {
    env,
    fingerprint,
    export: (...args) => bytesOf(0, [...args, '--export']),
    /** Signs five days ago. */
    message: (payload, ...args) => bytesOf(5, [...args, '--sign'], toJson(payload)),
    extend: () => gpg(1, ['--quick-set-expire', fingerprint, '1y']),
    revoke: () =>
      gpg(
        0,
        ['--import'],
        readFileSync(path.join(env.GNUPGHOME, 'openpgp-revocs.d', `${fingerprint}.rev`), 'utf8').replace(
          ':-----BEGIN',
          '-----BEGIN',
        ),
      ),
    stop: () => must('gpgconf', ['--kill', 'gpg-agent'], { env }),
  };
}
