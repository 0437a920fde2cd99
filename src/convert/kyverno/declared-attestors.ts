// Converts the attestors (trusted signers) of a Kyverno ImageValidatingPolicy to Countersign requirements.
import { digList, tryParseJson } from '../../parse/values.ts';
import { readTrustedRoot } from '../../signature/sigstore/trusted-root.ts';
import type { Conversion } from '../conversion.ts';
import { anyOf, type Requirements } from '../draft.ts';
import type { Fields } from '../fields.ts';
import { certificateKey, kmsKey, pastedKey } from '../keys.ts';
import { type Attestation, attestedBy, cosignIdentity, notarySigned, signedBy, type Signer } from '../requirements.ts';
import { authoritiesOf, logsOf, type RootParts, type Trust, trustFields, warnOfPrivateUrl } from '../trusted-root.ts';

export function convertDeclaredAttestor(
  attestor: Fields,
  attestation: Attestation | undefined,
  conversion: Conversion,
): Requirements {
  if (attestor.oneOf(['cosign', 'notary']) === 'notary') {
    const notary = attestor.section('notary');
    if (attestation) throw notary.untranslatable("Notary's attestations are not in-toto statements");
    return notarySigned(valueOf(notary, 'certs') ?? '', valueOf(notary, 'tsaCerts'), conversion);
  }
  const cosign = attestor.section('cosign');
  cosign.refuse('tuf', 'a TUF repository is not translated');
  const source = cosign.section('source');
  source.refuse('tagPrefix', 'signatures under a prefixed tag are not read');
  conversion.leaveOutLogins(source, ['PullSecrets', 'signaturePullSecrets']);
  const keysOrIdentities = signersOf(cosign, conversion);
  const shared = {
    ...trustFields(trustOf(cosign, conversion), cosign.has('keyless'), conversion),
    ...(cosign.has('annotations') && { annotations: cosign.textMap('annotations') }),
    signatureRepository: source.text('repository'),
  };
  const signers = keysOrIdentities.map((each) => ({ ...each, ...shared }));
  return anyOf(signers.map((signer) => (attestation ? attestedBy(signer, attestation) : signedBy(signer))));
}

/** Returns the `value` of a field that has either a `value` or an `expression`. Throws for an `expression`. */
function valueOf(holder: Fields, key: string): string | undefined {
  const field = holder.section(key);
  field.refuse('expression', 'expressions are not translated');
  return field.text('value');
}

function signersOf(cosign: Fields, conversion: Conversion): Signer[] {
  const form = cosign.oneOf(['key', 'keyless', 'certificate']);
  if (form === 'key') {
    const key = cosign.section('key');
    key.refuse('expression', 'expressions are not translated');
    const hash = key.text('hashAlgorithm');
    if (key.oneOf(['data', 'kms']) === 'kms') return [kmsKey(key.requiredText('kms'), hash, conversion)];
    return [pastedKey(key.requiredText('data'), hash, conversion)];
  }
  if (form === 'certificate') {
    const certificate = cosign.section('certificate');
    certificate.refuse('certChain', 'Countersign trusts a CA only for a named subject, so write pki by hand');
    return [certificateKey(valueOf(certificate, 'cert') ?? '', undefined, conversion)];
  }
  const holder = cosign.section('keyless');
  holder.refuse('roots', 'Kyverno prefers its trusted root to these; give trustedRoot');
  if (!holder.has('identities')) throw holder.untranslatable('there are none', 'identities');
  return holder.objects('identities').map((identity) => ({ keyless: cosignIdentity(identity) }));
}

function trustOf(cosign: Fields, conversion: Conversion): Trust {
  const ctlog = cosign.section('ctlog');
  const json = valueOf(cosign, 'trustedRoot');
  const root = json === undefined ? {} : partsOf(json);
  const own = (key: string, read: (pem: string) => unknown[]): unknown[] | undefined => {
    if (json !== undefined) ctlog.refuse(key, 'it is not translated beside trustedRoot');
    return ctlog.has(key) ? read(ctlog.requiredText(key)) : undefined;
  };
  const requireTlog = ctlog.flag('insecureIgnoreTlog') !== true;
  warnOfPrivateUrl(ctlog, json !== undefined || ctlog.has('rekorPubKey') || !requireTlog, conversion);
  return {
    tlogs: own('rekorPubKey', logsOf),
    ctlogs: own('ctLogPubKey', logsOf),
    timestampAuthorities: own('tsaCertChain', authoritiesOf),
    ...root,
    ignoresSct: ctlog.flag('insecureIgnoreSCT'),
    requireTlog,
  };
}

function partsOf(json: string): RootParts {
  readTrustedRoot(json);
  const root = tryParseJson(json);
  const names = ['certificateAuthorities', 'ctlogs', 'tlogs', 'timestampAuthorities'];
  return Object.fromEntries(names.map((name) => [name, digList(root, name)]));
}
