// Converts OpenShift's image policies. OpenShift writes them into CRI-O's policy.json, where the most specific scope
// wins, as in Countersign.
import { foldScope, isUnder, whyScopeNeverMatches } from '../policy/scope-names.ts';
import type { WrittenRequirement } from '../policy/schema/policy.ts';
import { decodeBase64 } from '../support/bytes.ts';
import { getOrCreate } from '../support/maps.ts';
import { quote } from '../support/text.ts';
import { type Conversion, namespaceOf, type Source } from './conversion.ts';
import { ACCEPT, allOf, type Draft, EVERY_IMAGE, REJECT, type Requirements } from './draft.ts';
import type { Fields } from './fields.ts';
import { encloses } from './globs.ts';
import { firstPublicKey, pemBlocks } from './keys.ts';

type Table = Map<string, Requirements>;
type SigstoreSigned = Extract<WrittenRequirement, { type: 'sigstoreSigned' }>;

const GROUP = 'config.openshift.io';

export function convertOpenShift(conversion: Conversion): Draft[] {
  const clusterPolicies = conversion.take(GROUP, ['ClusterImagePolicy']);
  const imagePolicies = conversion.take(GROUP, ['ImagePolicy']);
  const [image] = conversion.take(GROUP, ['Image'], 'cluster');
  if (!image && clusterPolicies.length + imagePolicies.length === 0) return [];
  if (!image)
    conversion.warnings.add(
      'the Image "cluster" is not in the input, so images outside every scope are admitted; add it if it has allowedRegistries or blockedRegistries',
    );
  const signed = tableOf(clusterPolicies, conversion);
  const cluster = withRegistrySources(signed, image, conversion);
  const drafts: Draft[] = [];
  const clusterSources = [...clusterPolicies, ...(image ? [image] : [])];
  if (clusterSources.length > 0) drafts.push(toDraft(clusterSources, cluster, conversion));
  for (const [namespace, sources] of Map.groupBy(imagePolicies, namespaceOf)) {
    const table = namespaceTable(sources, { signed, cluster }, conversion);
    drafts.push({ ...toDraft(sources, table, conversion), namespace });
  }
  return drafts;
}

function toDraft(sources: readonly Source[], table: Table, conversion: Conversion): Draft {
  const source = sources.map(({ label }) => label).join(', ');
  const scopes = new Map(table);
  for (const [scope, requirements] of table) {
    if (!scope.includes('@')) continue;
    // In Countersign, a scope `repo@sha256:…` also matches tags that resolve to that digest, and takes precedence. So
    // add the requirements of the repository and of its `repo:tag` scopes, or such tags would bypass them.
    const repository = scope.replace(/@.*/, '');
    const tags = [...table].filter(([other]) => other.startsWith(`${repository}:`)).map(([, each]) => each);
    const merged = allOf([requirements, decidingScope(table, repository), ...tags]);
    if (JSON.stringify(merged) !== JSON.stringify(requirements))
      conversion.warn(source, `the digest scope ${quote(scope)} also gets the requirements of its repository`);
    scopes.set(scope, merged);
  }
  return { name: 'openshift', source, mode: 'enforce', scopes };
}

function decidingScope(table: Table, name: string): Requirements {
  const around = [...table.keys()].filter((scope) => encloses(scope, name));
  const narrowest = around.find((scope) => around.every((other) => encloses(other, scope)));
  return table.get(narrowest ?? EVERY_IMAGE) ?? ACCEPT;
}

/** Maps each scope to its requirements. If several policies name the same scope, an image must satisfy them all. */
function tableOf(sources: readonly Source[], conversion: Conversion): Table {
  const parts = new Map<string, Requirements[]>();
  for (const { fields, label } of sources) {
    const scopes = conversion.attempt(label, () => policyScopes(fields.section('spec'), conversion));
    const requirements = scopes
      ? conversion.orReject(fields, () => [sigstoreSigned(fields.section('spec').section('policy'))])
      : REJECT;
    for (const scope of scopes ?? [EVERY_IMAGE]) getOrCreate(parts, scope, () => []).push(requirements);
  }
  return new Map([...parts].map(([scope, each]) => [scope, allOf(each)]));
}

function policyScopes(spec: Fields, conversion: Conversion): string[] {
  if (!spec.has('scopes')) throw spec.untranslatable('it is missing', 'scopes');
  return readScopes(spec, 'scopes', conversion);
}

function readScopes(holder: Fields, key: string, conversion: Conversion): string[] {
  if (holder.texts(key).some((scope) => scope.includes('{{')))
    throw holder.untranslatable('variables are not translated', key);
  return holder
    .texts(key)
    .map(foldScope)
    .filter((scope) => {
      // A trailing `*` is a wildcard in Countersign, but matches nothing in CRI-O.
      const isForeign = scope === '' || scope.includes('*', 1);
      const problem = isForeign ? 'it is not a scope to CRI-O' : whyScopeNeverMatches(scope);
      if (problem) conversion.warn(holder.placeOf(key), `${quote(scope)} matches no image and is left out: ${problem}`);
      return problem === undefined;
    });
}

function withRegistrySources(signed: Table, image: Source | undefined, conversion: Conversion): Table {
  if (!image) return new Map([[EVERY_IMAGE, ACCEPT], ...signed]);
  const lists = conversion.attempt(image.label, () => registryLists(image.fields, conversion));
  const { allowed, blocked } = lists ?? { allowed: [], blocked: [] };
  const table = new Map([[EVERY_IMAGE, allowed ? REJECT : ACCEPT], ...signed]);
  for (const scope of allowed ?? []) table.set(scope, signed.get(scope) ?? ACCEPT);
  for (const block of blocked) {
    // OpenShift also writes each blocked registry into registries.conf, where a narrower policy scope cannot unblock
    // it. So reject every scope inside the blocked one too.
    for (const scope of [block, ...table.keys()].filter((each) => encloses(block, each))) table.set(scope, REJECT);
  }
  return table;
}

/**
 * Reads the allowed and blocked registries from OpenShift's cluster-wide `Image` configuration. `allowed` is undefined
 * if all registries are allowed.
 */
function registryLists(image: Fields, conversion: Conversion): { allowed: string[] | undefined; blocked: string[] } {
  const spec = image.section('spec');
  const sources = spec.section('registrySources');
  // These fields apply to image streams, not to what a node may pull.
  spec.ignore('allowedRegistriesForImport', 'externalRegistryHostnames', 'imageStreamImportMode');
  const unconverted = [
    [spec, 'additionalTrustedCA'],
    [sources, 'insecureRegistries'],
    [sources, 'containerRuntimeSearchRegistries'],
  ] as const;
  for (const [holder, key] of unconverted.filter(([each, name]) => each.has(name)))
    conversion.warn(
      holder.placeOf(key),
      'how to reach a registry is not converted; see registries.conf and registryCAs',
    );
  const allowed = sources.has('allowedRegistries') ? readScopes(sources, 'allowedRegistries', conversion) : undefined;
  const blocked = readScopes(sources, 'blockedRegistries', conversion);
  image.finish();
  return { allowed, blocked };
}

function namespaceTable(
  sources: readonly Source[],
  { signed, cluster }: { signed: Table; cluster: Table },
  conversion: Conversion,
): Table {
  const place = sources.map(({ label }) => label).join(', ');
  const table = new Map([[EVERY_IMAGE, ACCEPT]]);
  for (const [scope, requirements] of tableOf(sources, conversion)) {
    // OpenShift drops a namespace policy's scope if a cluster policy's scope covers it. For that test, `repo` covers
    // `repo/sub` and `*.example.com` covers its subdomains, but `repo` does not cover `repo:tag`.
    const isBelow = (outer: string): boolean =>
      isUnder(scope, outer) || (outer.startsWith('*.') && encloses(outer, scope));
    if ([...signed.keys()].some(isBelow)) {
      conversion.warn(place, `${quote(scope)} is left out, as OpenShift leaves it out: a cluster scope covers it`);
      continue;
    }
    if (decidingScope(cluster, scope).some(({ type }) => type !== 'insecureAcceptAnything'))
      conversion.warn(place, `images in ${quote(scope)} must pass the cluster policy too`);
    table.set(scope, requirements);
  }
  const own = [...table.keys()].filter((scope) => scope !== EVERY_IMAGE);
  for (const scope of cluster.keys())
    if (!table.has(scope) && own.some((outer) => encloses(outer, scope))) table.set(scope, ACCEPT);
  return table;
}

function sigstoreSigned(policy: Fields): SigstoreSigned {
  const signedIdentity = identityOf(policy.section('signedIdentity'));
  return { type: 'sigstoreSigned', ...rootOfTrust(policy.section('rootOfTrust')), signedIdentity };
}

function rootOfTrust(root: Fields): Partial<SigstoreSigned> {
  switch (root.choice('policyType', ['PublicKey', 'FulcioCAWithRekor', 'PKI'])) {
    case 'PublicKey': {
      const key = root.section('publicKey');
      const rekorPublicKeyData = key.has('rekorKeyData') ? firstKey(key, 'rekorKeyData') : undefined;
      return { keyData: firstKey(key, 'keyData'), rekorPublicKeyData };
    }
    case 'FulcioCAWithRekor': {
      const ca = root.section('fulcioCAWithRekor');
      const subject = ca.section('fulcioSubject');
      const fulcio = {
        caData: ca.requiredText('fulcioCAData'),
        oidcIssuer: subject.requiredText('oidcIssuer'),
        subjectEmail: subject.requiredText('signedEmail'),
      };
      return { fulcio, rekorPublicKeyData: firstKey(ca, 'rekorKeyData') };
    }
    case 'PKI': {
      const ca = root.section('pki');
      const subject = ca.section('pkiCertificateSubject');
      const pki = {
        caRootsData: ca.requiredText('caRootsData'),
        caIntermediatesData: ca.text('caIntermediatesData'),
        subjectEmail: subject.text('email'),
        subjectHostname: subject.text('hostname'),
      };
      return { pki };
    }
    case undefined:
      throw root.untranslatable('it is missing', 'policyType');
  }
}

/**
 * Returns the field's first PEM block in base64, and throws unless it is a public key. CRI-O reads only the first
 * block, and does not accept certificates.
 */
function firstKey(holder: Fields, key: string): string {
  const data = holder.requiredText(key);
  const pem = decodeBase64(data).toString();
  const first = firstPublicKey(pem);
  return pemBlocks(pem).length === 1 ? data : Buffer.from(`${first}\n`).toString('base64');
}

function identityOf(identity: Fields): SigstoreSigned['signedIdentity'] {
  const policies = ['MatchRepoDigestOrExact', 'MatchRepository', 'ExactRepository', 'RemapIdentity'] as const;
  switch (identity.choice('matchPolicy', policies) ?? 'MatchRepoDigestOrExact') {
    case 'MatchRepoDigestOrExact':
      return { type: 'matchRepoDigestOrExact' };
    case 'MatchRepository':
      return { type: 'matchRepository' };
    case 'ExactRepository':
      return {
        type: 'exactRepository',
        dockerRepository: identity.section('exactRepository').requiredText('repository'),
      };
    case 'RemapIdentity': {
      const remap = identity.section('remapIdentity');
      return {
        type: 'remapIdentity',
        prefix: remap.requiredText('prefix'),
        signedPrefix: remap.requiredText('signedPrefix'),
      };
    }
  }
}
