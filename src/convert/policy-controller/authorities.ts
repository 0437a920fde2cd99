// Converts a policy-controller authority. Without attestations, it requires a signature by any of its identities. With
// attestations, it requires each of them, signed by any of its identities.
import { PREDICATE_SHORT_NAMES } from '../../signature/predicate.ts';
import type { Conversion } from '../conversion.ts';
import { ACCEPT, allOf, anyOf, REJECT, type Requirements } from '../draft.ts';
import type { Fields } from '../fields.ts';
import { type Key, kmsKey, pastedKey, secretText } from '../keys.ts';
import { type Attestation, attestedBy, cosignIdentity, signedBy, type Signer } from '../requirements.ts';
import { type Trust, trustFields, warnOfPrivateUrl } from '../trusted-root.ts';
import { conditionsOf } from './attestation-policy.ts';
import { trustRootOf } from './trust-roots.ts';

export function convertAuthority(authority: Fields, conversion: Conversion): Requirements {
  authority.ignore('name');
  const isBundle = authority.choice('signatureFormat', ['legacy', 'bundle']) === 'bundle';
  if (authority.oneOf(['key', 'keyless', 'static']) === 'static') {
    const fixed = authority.section('static');
    fixed.ignore('message');
    return fixed.choice('action', ['pass', 'fail']) === 'pass' ? ACCEPT : REJECT;
  }

  const key = authority.object('key');
  const attestations = authority.objects('attestations').map((each) => toAttestation(each, conversion));
  const keysOrIdentities = key ? [keyOf(key, conversion)] : identitiesOf(authority.section('keyless'));
  if (isBundle && (key || keysOrIdentities.length > 1 || attestations.length === 0))
    throw authority.untranslatable(
      'bundle passes only for keyless with attestations and one identity',
      'signatureFormat',
    );
  const shared = {
    ...trustFields(trustOf(authority, isBundle, conversion), !key, conversion),
    signatureRepository: repositoryOf(authority, conversion),
  };
  const signers = keysOrIdentities.map((each): Signer => ({ ...each, ...shared }));
  if (attestations.length === 0) return anyOf(signers.map(signedBy));
  return allOf(attestations.map((attestation) => anyOf(signers.map((signer) => attestedBy(signer, attestation)))));
}

function keyOf(key: Fields, conversion: Conversion): Key {
  const hash = key.text('hashAlgorithm');
  switch (key.oneOf(['data', 'kms', 'secretRef'])) {
    case 'data':
      return pastedKey(key.requiredText('data'), hash, conversion);
    case 'kms':
      return kmsKey(key.requiredText('kms'), hash, conversion);
    case 'secretRef': {
      const secret = key.section('secretRef');
      const reference = { name: secret.requiredText('name'), namespace: secret.text('namespace') };
      return pastedKey(secretText(reference, undefined, conversion), hash, conversion);
    }
  }
}

function identitiesOf(keyless: Fields): Signer[] {
  keyless.refuse('ca-cert', 'policy-controller never reads it, and the authority always fails');
  const identities = keyless.objects('identities');
  if (identities.length === 0) throw keyless.untranslatable('there are none', 'identities');
  return identities.map((identity) => ({ keyless: cosignIdentity(identity) }));
}

function trustOf(authority: Fields, isBundle: boolean, conversion: Conversion): Trust {
  const keyless = authority.object('keyless');
  // Despite its name, `ctlog` configures Rekor, not a certificate transparency log.
  const rekor = authority.object('ctlog');
  const timestamp = authority.object('rfc3161timestamp');
  const caRoot = trustRootOf(keyless, conversion);
  const logRoot = trustRootOf(rekor, conversion);
  const timeRoot = trustRootOf(timestamp, conversion);
  if (keyless) warnOfPrivateUrl(keyless, caRoot !== undefined, conversion);
  if (rekor) warnOfPrivateUrl(rekor, logRoot !== undefined, conversion);
  if (timestamp && !timeRoot) throw timestamp.untranslatable('it is missing', 'trustRootRef');
  const isPublicKeyless = keyless !== undefined && !caRoot;
  const wantsLog = [isBundle, rekor !== undefined, isPublicKeyless].includes(true);
  if (isBundle) refuseSecondRoot(authority);
  const logs = isBundle ? caRoot : logRoot;
  return {
    certificateAuthorities: caRoot?.certificateAuthorities,
    ctlogs: caRoot?.ctlogs,
    tlogs: logs?.tlogs,
    timestampAuthorities: timeRoot?.timestampAuthorities,
    ignoresSct: keyless?.flag('insecureIgnoreSCT'),
    requireTlog: wantsLog && !timestamp,
    requireTimestamp: isBundle && timestamp !== undefined,
  };
}

/**
 * Throws if `ctlog` or `rfc3161timestamp` names a different TrustRoot from the one that `keyless` names. For signatures
 * in the Sigstore bundle format, policy-controller verifies everything against a single root.
 */
function refuseSecondRoot(authority: Fields): void {
  const name = authority.section('keyless').text('trustRootRef');
  for (const holder of [authority.section('ctlog'), authority.section('rfc3161timestamp')])
    if (holder.has('trustRootRef') && holder.text('trustRootRef') !== name)
      throw holder.untranslatable('for a bundle, it must be the same as that of keyless', 'trustRootRef');
}

function repositoryOf(authority: Fields, conversion: Conversion): string | undefined {
  const [source, second] = authority.objects('source');
  if (second) throw second.untranslatable('only one source is translated');
  source?.refuse('tagPrefix', 'signatures under a prefixed tag are not read');
  if (source) conversion.leaveOutLogins(source, ['signaturePullSecrets']);
  return source?.text('oci');
}

function toAttestation(attestation: Fields, conversion: Conversion): Attestation {
  attestation.ignore('name');
  const written = attestation.requiredText('predicateType');
  const predicateType = PREDICATE_SHORT_NAMES.get(written) ?? written;
  const conditions = attestation.has('policy')
    ? conditionsOf(attestation.section('policy'), predicateType, conversion)
    : [];
  return { predicateType, select: 'any', conditions };
}
