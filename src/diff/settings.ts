// Compares what a policy says beside its scopes. Where an image is fetched from decides which build and which
// signatures are seen, so almost any change to that may admit more, in either direction.
import { formatPlatform } from '../image/platform.ts';
import { podmanDefaultLookaside } from '../policy/compile/registries-d.ts';
import { ruleCovering } from '../policy/endpoints.ts';
import type { Policy, RegistryLocation, RegistryRule, StoreSection } from '../policy/policy.ts';
import { readCertificates } from '../signature/x509/certificate.ts';
import { quote } from '../support/text.ts';
import type { Gap } from './gap.ts';
import { describeCertificate } from './words.ts';

/** One entry of a setting. `value` is compared, and `words` are shown. */
interface Entry {
  readonly images?: string | undefined;
  readonly namespace?: string | undefined;
  readonly value: unknown;
  readonly words: string;
}

interface Setting {
  readonly kind: 'registry' | 'setting';
  readonly entriesOf: (policy: Policy) => Entry[];
  /** The words for an entry that is not there. */
  readonly absent: string;
  /** True if going from `ours` to `theirs` can only refuse more. */
  readonly tightens?: (ours: Entry | undefined, theirs: Entry | undefined, other: Policy) => boolean;
}

const SETTINGS: readonly Setting[] = [
  {
    kind: 'registry',
    entriesOf: ({ registries }) =>
      registries.map((rule) => ({ images: rule.prefix, value: routesOf(rule), words: describeRule(rule) })),
    absent: 'no entry in registries.conf',
    tightens: (_, theirs, other) => onlyBlocks(theirs?.images, other),
  },
  {
    kind: 'registry',
    entriesOf: ({ aliases }) =>
      [...aliases].map(([images, repositories]) => {
        const value = repositories.map(({ name }) => name);
        return { images, value, words: `this short name must also pass as ${value.join(' and ')}` };
      }),
    absent: 'this short name has no alias',
    tightens: (ours) => ours === undefined,
  },
  {
    kind: 'registry',
    entriesOf: ({ stores }) => [...stores].flatMap(([scope, section]) => storeEntries(scope, section)),
    absent: 'no entry in registries.d',
  },
  {
    kind: 'registry',
    entriesOf: ({ authorities }) =>
      [...Map.groupBy(authorities, ({ host }) => host)].map(([images, same]) => {
        const certificates = same.flatMap(({ pem }) => readCertificates(Buffer.from(pem)));
        const value = [...new Set(certificates.map((der) => der.toString('base64')))].sort();
        const names = value.map((base64) => describeCertificate(Buffer.from(base64, 'base64')));
        return { images, value, words: `TLS also trusts ${names.join(' and ')}` };
      }),
    absent: "TLS trusts only the system's CAs",
  },
  {
    // Adding a platform is not only stricter: an index that had nothing to run may then pass by that platform.
    kind: 'setting',
    entriesOf: ({ platforms }) => {
      const value = platforms?.map(formatPlatform).sort();
      return value ? [{ value, words: `the platforms that count are ${value.join(', ')}` }] : [];
    },
    absent: 'every platform of an index counts',
  },
  {
    kind: 'setting',
    entriesOf: ({ onError }) =>
      onError === 'allow'
        ? [{ value: onError, words: 'onError: allow admits images while their registry is down' }]
        : [],
    absent: 'onError: deny refuses an image that cannot be verified',
    tightens: (_, theirs) => theirs === undefined,
  },
  {
    kind: 'setting',
    entriesOf: ({ pinExceptions }) =>
      pinExceptions.flatMap(({ scopes, namespaces = [undefined] }) =>
        [...scopes].flatMap((scope) =>
          [...namespaces].map((namespace) => {
            const words = 'pinExceptions leave the tag unpinned, so it can move after the check';
            return { images: scope || '*', namespace, value: true, words };
          }),
        ),
      ),
    absent: 'no entry in pinExceptions',
    tightens: (_, theirs) => theirs === undefined,
  },
];

export function settingGaps(policy: Policy, other: Policy): Gap[] {
  return SETTINGS.flatMap(({ kind, entriesOf, absent, tightens }) => {
    const index = (each: Policy): Map<string, Entry> =>
      new Map(entriesOf(each).map((entry) => [JSON.stringify([entry.images, entry.namespace]), entry]));
    const ourEntries = index(policy);
    const theirEntries = index(other);
    return [...new Map([...ourEntries, ...theirEntries])].flatMap(([key, { images, namespace }]) => {
      const ours = ourEntries.get(key);
      const theirs = theirEntries.get(key);
      if (JSON.stringify(ours?.value) === JSON.stringify(theirs?.value) || tightens?.(ours, theirs, other)) return [];
      return { kind, images, namespace, ours: ours?.words ?? absent, theirs: theirs?.words ?? absent };
    });
  });
}

/** Returns the registry settings that a namespace policy would inherit from this one, in a form to compare. */
export function registrySettingsOf(policy: Policy): unknown[] {
  return SETTINGS.filter(({ kind }) => kind === 'registry').flatMap(({ entriesOf }) =>
    entriesOf(policy).map(({ images, value }) => [images, value]),
  );
}

function routesOf({ location, insecure, blocked, mirrors }: RegistryRule): unknown[] {
  return [location, insecure, blocked, mirrors.map((mirror) => [mirror.location, mirror.insecure, mirror.serves])];
}

/**
 * True if the policy's entry for `prefix` does nothing but refuse its images. Blocking a mirror sends other images
 * elsewhere, and an excepted image on a blocked registry cannot be checked against the bans.
 */
function onlyBlocks(prefix: string | undefined, { registries, exceptions, bans, scopes }: Policy): boolean {
  const rule = registries.find((each) => each.prefix === prefix);
  if (!rule?.blocked || rule.mirrors.length > 0) return false;
  const isNear = ({ location }: RegistryLocation): boolean =>
    ruleCovering([rule], `${location}/`) !== undefined || rule.prefix.startsWith(location);
  const movesOthers = registries.some(({ mirrors }) => mirrors.some(isNear));
  return !movesOthers && (exceptions.length === 0 || bans.size + scopes.digests.size === 0);
}

function describeRule(rule: RegistryRule): string {
  const describe = ({ location, insecure }: RegistryLocation): string =>
    (location ? quote(location) : 'its own registry') + (insecure ? ' with no TLS check' : '');
  const mirrors = rule.mirrors.map(
    (mirror) => `the mirror ${describe(mirror)}${mirror.serves === 'all' ? '' : ` (${mirror.serves})`}`,
  );
  if (rule.blocked) return mirrors.length > 0 ? `fetched only from ${mirrors.join(', then ')}` : 'blocked';
  return `fetched from ${[...mirrors, describe(rule)].join(', then ')}`;
}

function storeEntries(scope: string, { lookaside: written, useAttachments }: StoreSection): Entry[] {
  // Every policy on disk gets this lookaside, and no policy in a cluster does.
  const lookaside = scope === '' && written === podmanDefaultLookaside() ? undefined : written;
  const url = URL.parse(lookaside ?? '');
  const parts = [
    // The rest of the URL may hold a login.
    url && `signatures come from the lookaside ${quote(`${url.protocol}//${url.host}${url.pathname}`)}`,
    useAttachments !== undefined && `use-sigstore-attachments is ${String(useAttachments)}`,
  ].filter(Boolean);
  if (lookaside === undefined && useAttachments === undefined) return [];
  return [{ images: scope || undefined, value: [lookaside, useAttachments], words: parts.join(', and ') }];
}
