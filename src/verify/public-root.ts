import { mkdirSync, mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { setGlobalDispatcher } from 'undici';
import { outbound } from '../network/outbound.ts';
import { digString } from '../parse/values.ts';
import type { Policy } from '../policy/policy.ts';
import type { TrustedRoot } from '../signature/sigstore/trusted-root.ts';
import { contentId } from '../support/bytes.ts';

const PUBLIC_TUF_MIRROR = 'https://tuf-repo-cdn.sigstore.dev';

export interface TufFlags {
  readonly tufMirror?: string;
  /** The initial root.json (the TUF trust anchor), for a mirror that is not a copy of the public repository. */
  readonly tufRoot?: string;
  readonly tufCache?: string;
}

/**
 * Sigstore's public trusted root, for policies that name no root. It starts as the copy in @sigstore/tuf, so it needs
 * no network.
 */
export class PublicRoot {
  #root: TrustedRoot | undefined;
  #refreshedAt: number | undefined;
  #cacheDirectory: string | undefined;

  get current(): TrustedRoot {
    if (!this.#root) {
      const json = shipped('targets', 'trusted_root.json');
      this.#root = { id: contentId(json), json };
    }
    return this.#root;
  }

  /**
   * Returns the root's ID for cache keys, so that a new root invalidates cached verdicts. Empty if the policy does not
   * use Sigstore's public root.
   */
  idFor({ usesPublicRoot }: Policy): string {
    return usesPublicRoot ? this.current.id : '';
  }

  /** The time at which the last TUF refresh succeeded. */
  get refreshedAt(): number | undefined {
    return this.#refreshedAt;
  }

  /**
   * Fetches the root through TUF, and returns true if it changed. Throws on any failure, and keeps the current root.
   */
  async refresh({
    tufMirror: mirror = PUBLIC_TUF_MIRROR,
    tufRoot: rootFile,
    tufCache: cacheDirectory,
  }: TufFlags): Promise<boolean> {
    const [{ initTUF }, { readTrustedRoot }] = await Promise.all([
      import('@sigstore/tuf'),
      import('../signature/sigstore/trusted-root.ts'),
    ]);
    const cachePath = (this.#cacheDirectory ??= cacheDirectory ?? mkdtempSync(path.join(tmpdir(), 'countersign-tuf-')));
    const rootPath = rootFile ?? path.join(cachePath, 'shipped-root.json');
    mkdirSync(cachePath, { recursive: true });
    if (rootFile === undefined) writeFileSync(rootPath, shipped('root.json'));
    // The TUF client uses the global `fetch`, which ignores the proxy variables unless it is given a dispatcher.
    setGlobalDispatcher(outbound());
    const tuf = await initTUF({ mirrorURL: mirror.replace(/\/+$/, ''), cachePath, rootPath });
    const root = readTrustedRoot(await tuf.getTarget('trusted_root.json'));
    const changed = root.id !== this.current.id;
    this.#root = root;
    this.#refreshedAt = Date.now();
    return changed;
  }
}

function shipped(...name: string[]): string {
  const seeds: unknown = JSON.parse(
    readFileSync(createRequire(import.meta.url).resolve('@sigstore/tuf/seeds.json'), 'utf8'),
  );
  const encoded = digString(seeds, PUBLIC_TUF_MIRROR, ...name);
  if (encoded === undefined) throw new Error(`@sigstore/tuf ships no ${name.join('/')}`);
  return Buffer.from(encoded, 'base64').toString();
}
