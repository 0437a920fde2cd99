// A source policy may name a TUF repository, from which its tool fetches a trusted_root.json. A Countersign policy holds
// that file itself, so the user supplies it.
import { digList, tryParseJson } from '../parse/values.ts';
import { instancesOf, readTrustedRoot } from '../signature/sigstore/trusted-root.ts';
import { InputError } from '../support/errors.ts';
import { getOrCreate } from '../support/maps.ts';
import { printable } from '../support/text.ts';
import type { Conversion } from './conversion.ts';
import type { RootParts } from './trusted-root.ts';

const PUBLIC_MIRROR = /^https:\/\/tuf-repo-cdn\.sigstore\.dev\/?$/;
/** The repository that each conversion's unnamed file stands for. */
const unnamedRootUses = new WeakMap<Conversion, string>();

/** `name` is that of the TrustRoot or the attestor. `mirror` is unset for a repository that the source holds itself. */
export function tufRootParts(name: string, mirror: string | undefined, conversion: Conversion): RootParts {
  const { tufRoots = new Map<string, string>(), publicRoot } = conversion.options;
  const isPublic = !tufRoots.has(name) && PUBLIC_MIRROR.test(mirror ?? '');
  const json = isPublic
    ? JSON.stringify(publicRoot)
    : (tufRoots.get(name) ?? unnamedRootFor(mirror ?? name, conversion));
  if (json === undefined)
    throw new InputError(
      `a TUF repository is not fetched; save its trusted_root.json, and give it with --trusted-root ${printable(name)}=FILE`,
    );
  conversion.warnings.add('a trusted root holds a copy of what a TUF repository serves, which will not be refreshed');
  return partsOfRoot(json);
}

function unnamedRootFor(repository: string, conversion: Conversion): string | undefined {
  const servedRepository = getOrCreate(unnamedRootUses, conversion, () => repository);
  return servedRepository === repository ? conversion.options.tufRoots?.get('') : undefined;
}

/** Throws unless the text is one valid trusted_root.json. */
export function partsOfRoot(json: string): RootParts {
  if (instancesOf(readTrustedRoot(json)).length > 1)
    throw new InputError('the file holds several trusted roots, one to a line; keep only the one that is meant');
  const root = tryParseJson(json);
  const names = ['certificateAuthorities', 'ctlogs', 'tlogs', 'timestampAuthorities'];
  return Object.fromEntries(names.map((name) => [name, digList(root, name)]));
}
