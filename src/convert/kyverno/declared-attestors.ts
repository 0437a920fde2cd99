// Converts the attestors (trusted signers) of a Kyverno ImageValidatingPolicy to Countersign requirements.
import { certificateSigner } from '../certificates.ts';
import type { Conversion } from '../conversion.ts';
import { anyOf, type Requirements } from '../draft.ts';
import type { Fields } from '../fields.ts';
import { kmsKey, pastedKey } from '../keys.ts';
import { type Attestation, attestedBy, cosignIdentity, notarySigned, signedBy, type Signer } from '../requirements.ts';
import { authoritiesOf, logsOf, type RootParts, type Trust, trustFields, warnOfPrivateUrl } from '../trusted-root.ts';
import { partsOfRoot, tufRootParts } from '../tuf-roots.ts';

/** Gives the text that the `expression` field of `holder` stands for. */
type Evaluate = (holder: Fields) => string;

const refuseExpression: Evaluate = (holder) => {
  throw holder.untranslatable('expressions are not translated', 'expression');
};

export function convertDeclaredAttestor(
  attestor: Fields,
  attestation: Attestation | undefined,
  conversion: Conversion,
  evaluate = refuseExpression,
): Requirements {
  if (attestor.oneOf(['cosign', 'notary']) === 'notary') {
    const notary = attestor.section('notary');
    if (attestation) throw notary.untranslatable("Notary's attestations are not in-toto statements");
    return notarySigned(valueOf(notary, 'certs', evaluate) ?? '', valueOf(notary, 'tsaCerts', evaluate), conversion);
  }
  const cosign = attestor.section('cosign');
  const source = cosign.section('source');
  source.refuse('tagPrefix', 'signatures under a prefixed tag are not read');
  conversion.leaveOutLogins(source, ['PullSecrets', 'signaturePullSecrets']);
  const keysOrIdentities = signersOf(cosign, evaluate, conversion);
  const root = rootOf(attestor, evaluate, conversion);
  const shared = {
    ...trustFields(trustOf(cosign, root, conversion), cosign.has('keyless'), conversion),
    ...(cosign.has('annotations') && { annotations: cosign.textMap('annotations') }),
    signatureRepository: source.text('repository'),
  };
  const signers = keysOrIdentities.map((each) => ({ ...each, ...shared }));
  return anyOf(signers.map((signer) => (attestation ? attestedBy(signer, attestation) : signedBy(signer))));
}

/** Returns the text of a field that has either a `value` or an `expression`, which wins. */
function valueOf(holder: Fields, key: string, evaluate: Evaluate): string | undefined {
  const field = holder.section(key);
  const value = field.text('value');
  return field.has('expression') ? evaluate(field) : value;
}

function signersOf(cosign: Fields, evaluate: Evaluate, conversion: Conversion): Signer[] {
  const form = cosign.oneOf(['key', 'keyless', 'certificate']);
  if (form === 'key') {
    const key = cosign.section('key');
    const hash = key.text('hashAlgorithm');
    const source = key.oneOf(['data', 'kms', 'expression']);
    if (source === 'kms') return [kmsKey(key.requiredText('kms'), hash, conversion)];
    return [pastedKey(source === 'data' ? key.requiredText('data') : evaluate(key), hash, conversion)];
  }
  if (form === 'certificate') {
    const certificate = cosign.section('certificate');
    const attestor = {
      cert: valueOf(certificate, 'cert', evaluate),
      certChain: valueOf(certificate, 'certChain', evaluate),
      wantsSct: cosign.section('ctlog').flag('insecureIgnoreSCT') !== true,
      place: certificate.placeOf('certChain'),
    };
    return [certificateSigner(attestor, conversion)];
  }
  const holder = cosign.section('keyless');
  holder.refuse('roots', 'Kyverno prefers its trusted root to these; give trustedRoot');
  if (!holder.has('identities')) throw holder.untranslatable('there are none', 'identities');
  return holder.objects('identities').map((identity) => ({ keyless: cosignIdentity(identity) }));
}

/** Returns undefined if the attestor uses the public root. */
function rootOf(attestor: Fields, evaluate: Evaluate, conversion: Conversion): RootParts | undefined {
  const cosign = attestor.section('cosign');
  const json = valueOf(cosign, 'trustedRoot', evaluate);
  if (json !== undefined) cosign.refuse('tuf', 'it is not translated beside trustedRoot');
  if (json !== undefined) return partsOfRoot(json);
  if (!cosign.has('tuf')) return undefined;
  const tuf = cosign.section('tuf');
  tuf.ignore('root');
  return cosign.reading('tuf', () => tufRootParts(attestor.requiredText('name'), tuf.text('mirror'), conversion));
}

function trustOf(cosign: Fields, root: RootParts | undefined, conversion: Conversion): Trust {
  const ctlog = cosign.section('ctlog');
  const own = (key: string, read: (pem: string) => unknown[]): unknown[] | undefined => {
    if (root) ctlog.refuse(key, 'it is not translated beside a trusted root');
    return ctlog.has(key) ? read(ctlog.requiredText(key)) : undefined;
  };
  const requireTlog = ctlog.flag('insecureIgnoreTlog') !== true;
  warnOfPrivateUrl(ctlog, root !== undefined || ctlog.has('rekorPubKey') || !requireTlog, conversion);
  return {
    tlogs: own('rekorPubKey', logsOf),
    ctlogs: own('ctLogPubKey', logsOf),
    timestampAuthorities: own('tsaCertChain', authoritiesOf),
    ...root,
    ignoresSct: ctlog.flag('insecureIgnoreSCT'),
    requireTlog,
  };
}
