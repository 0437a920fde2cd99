import { digestOf } from '../../image/digest.ts';
import { DOCKER_HUB, parseReference, type Reference, tryParseReference } from '../../image/reference.ts';
import { formatDay, quote } from '../../support/text.ts';
import { podmanDefaultLookaside } from '../compile/registries-d.ts';
import { LayeredRegistryConfig, toNamedHosts } from '../in-force/registry-config.ts';
import { signingKeys } from '../keys/key-expiry.ts';
import type { Policy, Scope } from '../policy.ts';
import { flatten } from '../requirement.ts';
import { hostOfScope, whyScopeNeverMatches } from '../scope-names.ts';
import { allScopes } from '../scopes.ts';
import { lintRequirements } from './lint-requirements.ts';
import { lintRoots } from './lint-roots.ts';

const SOON_MS = 30 * 86_400_000;

/** Returns warnings about what is valid but probably a mistake, or will stop working soon. */
export function lintPolicy(policy: Policy): string[] {
  return [
    ...new Set([
      ...policy.warnings,
      ...hubScopes(policy),
      ...keyWarnings(policy),
      ...missingLookasides(policy),
      ...lintRoots(policy),
      ...exceptionWarnings(policy),
      ...futileBans(policy),
      ...bypassedMirrors(policy),
      ...lintRequirements(policy),
    ]),
  ];
}

function hubScopes({ scopes }: Policy): string[] {
  return [...scopes.docker].flatMap(([name, { label }]) => {
    const canonical = name.startsWith(`${DOCKER_HUB}/`) ? tryParseReference(name)?.name : undefined;
    const isOfficialImage = canonical !== undefined && canonical !== name && OFFICIAL_IMAGE.test(name);
    return isOfficialImage
      ? `scope ${label} names a Docker Hub account; for the official image, write ${quote(canonical)}`
      : [];
  });
}

/**
 * Well-known Docker Hub official images. The policy scope `docker.io/nginx` names an account, and so misses the image
 * `docker.io/library/nginx`. Only these names get a warning about that, since any other may really mean an account.
 */
const OFFICIAL_IMAGE =
  /^docker\.io\/(?:alpine|busybox|centos|debian|fedora|golang|httpd|mongo|node|postgres|python|ubuntu|nginx|redis)$/;

function keyWarnings(policy: Policy): string[] {
  const standing = signingKeys(policy).flatMap(({ fingerprint, revoked, expiresAt, weak }) => {
    const key = `GPG key ${fingerprint}`;
    if (revoked) return `${key} is revoked, and verifies nothing`;
    if (expiresAt <= Date.now()) return `${key} expired on ${formatDay(expiresAt)}, and verifies nothing`;
    if (expiresAt <= Date.now() + SOON_MS) return `${key} expires soon, on ${formatDay(expiresAt)}`;
    return weak ? `${key} is weak: DSA, or RSA under 2048 bits` : [];
  });
  const pins = allScopes(policy.scopes).flatMap(({ label, requirements }) =>
    flatten(requirements).flatMap((requirement) => {
      if (requirement.type === 'reject' && requirement.reason) return `scope ${label}: ${requirement.reason}`;
      if (requirement.type !== 'signedBy') return [];
      if (requirement.keyring.length === 0) return `scope ${label}: its keyring is empty, so it rejects every image`;
      const absent = requirement.fingerprints?.filter(
        (pin) => !requirement.keyring.some(({ fingerprint }) => fingerprint === pin),
      );
      return absent?.map((pin) => `scope ${label}: no key in its keyring has the fingerprint ${pin}`) ?? [];
    }),
  );
  return [...standing, ...pins];
}

function missingLookasides(policy: Policy): string[] {
  const config = new LayeredRegistryConfig([policy], toNamedHosts([]));
  const isReal = (lookaside: string | undefined): boolean =>
    lookaside !== undefined && lookaside !== podmanDefaultLookaside();
  const configured = [...policy.stores].filter(([, { lookaside }]) => isReal(lookaside)).map(([scope]) => scope);
  const hasLookaside = (name: string): boolean => {
    const isAbove = (scope: string): boolean =>
      name === '' || scope.startsWith(`${name}/`) || (name.includes('*') && scope.includes(name.replace('*', '')));
    if (configured.some(isAbove)) return true;
    const image = exampleImage(name);
    return config.endpoints(image).some((endpoint) => isReal(config.store({ ...image, ...endpoint }).lookaside));
  };
  const scopes: [string, Scope][] = [...policy.scopes.docker, ['', policy.scopes.fallback]];
  return scopes
    .filter(
      ([name, { requirements }]) =>
        flatten(requirements).some(({ type }) => type === 'signedBy') && !whyScopeNeverMatches(name),
    )
    .filter(([name]) => !hasLookaside(name))
    .map(
      ([, { label }]) =>
        `scope ${label} needs GPG signatures, and registries.d gives it no lookaside; only OpenShift's registry stores them itself`,
    );
}

function exampleImage(scope: string): Reference {
  const name = scope.replace(/^\*|^$/, 'any.example').replace(/\*$/, 'x');
  return parseReference(
    /\/.*[:@]/.test(name) ? name : `${name}/any/image:tag`.replace(/^(.{255}).+/, 'any.example/image:tag'),
  );
}

function exceptionWarnings({ exceptions }: Policy): string[] {
  return exceptions.flatMap(({ until, scopes }, index) => {
    if (until <= Date.now()) return `exceptions[${index}] lapsed on ${formatDay(until)}`;
    const wide = until === Infinity ? [...scopes].find(coversWholeRegistry) : undefined;
    if (wide === undefined) return [];
    return `exceptions[${index}] waives ${wide === '' ? 'every image' : `all of ${quote(wide)}`} and has no end; give it an until, or name the repositories`;
  });
}

function coversWholeRegistry(scope: string): boolean {
  return !whyScopeNeverMatches(scope) && [hostOfScope(scope), `${hostOfScope(scope)}/*`].includes(scope);
}

/** Warns of a ban whose digest cannot be an image's. */
function futileBans({ bans, scopes }: Policy): string[] {
  const digests = [...bans.keys(), ...[...scopes.digests.values()].flatMap((byDigest) => [...byDigest.keys()])];
  return digests.flatMap((digest) => {
    if (digest === digestOf(Buffer.alloc(0)))
      return `${digest} can never match: it is the digest of empty input, so the command that gave it had failed`;
    return /^sha256:0+$/.test(digest) ? `${digest} can never match: it is a placeholder` : [];
  });
}

function bypassedMirrors({ registries, pinExceptions }: Policy): string[] {
  return registries.flatMap(({ prefix, mirrors }) => {
    if (pinExceptions.some(({ scopes }) => scopes.has(prefix) || scopes.has(''))) return [];
    return mirrors
      .filter(({ serves }) => serves === 'tag-only')
      .map(
        ({ location }) =>
          `the mirror ${quote(location)} is tag-only, so a node will not pull a pinned image from it; let it serve all, or add ${quote(prefix)} to pinExceptions`,
      );
  });
}
