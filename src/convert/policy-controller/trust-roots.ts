import { decodeBase64 } from '../../support/bytes.ts';
import { quote } from '../../support/text.ts';
import type { Conversion } from '../conversion.ts';
import type { Fields } from '../fields.ts';
import { authoritiesOf, logsOf, type RootParts } from '../trusted-root.ts';
import { tufRootParts } from '../tuf-roots.ts';

export const GROUP = 'policy.sigstore.dev';

/**
 * Converts the TrustRoot resource that `holder.trustRootRef` names into the parts of a trusted_root.json. Returns
 * undefined if that field is not set.
 */
export function trustRootOf(holder: Fields | undefined, conversion: Conversion): RootParts | undefined {
  const name = holder?.text('trustRootRef');
  if (!holder || name === undefined) return undefined;
  const [source, duplicate] = conversion.take(GROUP, ['TrustRoot'], name);
  if (!source || duplicate)
    throw holder.untranslatable(`the input must hold the TrustRoot ${quote(name)}, and only once`, 'trustRootRef');
  const spec = source.fields.section('spec');
  const tuf = ['remote', 'repository'].find((key) => spec.has(key));
  if (tuf !== undefined)
    return spec.reading(tuf, () => tufRootParts(name, spec.section(tuf).text('mirror'), conversion));
  const keys = spec.section('sigstoreKeys');
  const parts = {
    certificateAuthorities: keys.objects('certificateAuthorities').flatMap(toAuthorities),
    timestampAuthorities: keys.objects('timestampAuthorities').flatMap(toAuthorities),
    tlogs: keys.objects('tLogs').flatMap(toLogs),
    ctlogs: keys.objects('ctLogs').flatMap(toLogs),
  };
  source.fields.finish();
  return parts;
}

function toAuthorities(authority: Fields): unknown[] {
  authority.section('subject').ignore('organization', 'commonName');
  return authoritiesOf(decodeBase64(authority.requiredText('certChain')).toString(), authority.text('uri'));
}

function toLogs(log: Fields): unknown[] {
  if (!['sha256', 'sha-256', 'sha2_256'].includes(log.text('hashAlgorithm')?.toLowerCase() ?? 'sha256'))
    throw log.untranslatable('only SHA-256 is supported', 'hashAlgorithm');
  return logsOf(decodeBase64(log.requiredText('publicKey')).toString(), log.text('baseURL'));
}
