import { readdir, readFile } from 'node:fs/promises';
import path from 'node:path';
import { createSecureContext } from 'node:tls';
import { LoadingCache } from '../../concurrency/loading-cache.ts';
import { foldHost } from '../../image/reference.ts';
import { UndecidedError } from '../../image/verdict.ts';
import { messageOf } from '../../support/errors.ts';
import { decodeText } from '../../support/text.ts';

export interface ClientCertificate {
  readonly cert: string;
  readonly key: string;
}

/** The TTL of a cached certificate. It is short because mounted Secrets are rotated. */
const REREAD_MS = 10_000;

/** Reads TLS client certificates from folders laid out like podman's certs.d: `HOST/NAME.cert` and `HOST/NAME.key`. */
export class ClientCertificates {
  readonly #cache = new LoadingCache<ClientCertificate | undefined>({
    maxBytes: 2 ** 20,
    sizeOf: (found) => (found ? found.cert.length + found.key.length : 0),
    lifetime: () => ({ freshMs: REREAD_MS }),
  });

  /**
   * Returns the first certificate found, trying each host in order against every folder. If that certificate or its key
   * is unreadable or invalid, throws an `unauthorized` error that no fallback may override.
   */
  async find(folders: readonly string[], hosts: readonly string[]): Promise<ClientCertificate | undefined> {
    for (const host of hosts.map(foldHost)) {
      for (const folder of folders) {
        const found = await this.#cache.get(`${host} ${folder}`, () => readPair(folder, host));
        if (found) return found;
      }
    }
    return undefined;
  }
}

async function readPair(folder: string, host: string): Promise<ClientCertificate | undefined> {
  const own = (await namesIn(folder)).find((name) => foldHost(name) === host);
  const name = own && (await namesIn(path.join(folder, own))).find((each) => each.endsWith('.cert'));
  if (!name) return undefined;
  const file = path.join(folder, own, name);
  try {
    const [cert, key] = await Promise.all([readFile(file), readFile(file.replace(/cert$/, 'key'))]);
    const pair = { cert: decodeText(cert), key: decodeText(key) };
    // Throws if either file is malformed, or the key does not match the certificate.
    createSecureContext(pair);
    return pair;
  } catch (error) {
    throw new UndecidedError('unauthorized', `cannot use the client certificate ${file}: ${messageOf(error)}`, {
      remedy: 'Correct that certificate and its key',
    });
  }
}

/** Lists a folder in sorted order. As in podman, a missing or unreadable folder is treated as empty. */
function namesIn(folder: string): Promise<string[]> {
  return readdir(folder).then(
    (names) => names.sort(),
    () => [],
  );
}
