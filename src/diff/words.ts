// Puts the parts of a policy in words. Whatever can make two requirements differ is named, so that a reader sees it.
import { X509Certificate } from 'node:crypto';
import { digestOf } from '../image/digest.ts';
import type { CertificateRule } from '../policy/keys/certificate-rule.ts';
import type { Ban, Exception, LabelRule, Mode, Placement, Scope } from '../policy/policy.ts';
import type { Requirement, RequirementOf } from '../policy/requirement.ts';
import type { CosignSigner } from '../policy/requirements/cosign-signed.ts';
import type { IdentityRule } from '../policy/requirements/signed-identity.ts';
import { acceptsAnything, rejectsAll } from '../policy/scopes.ts';
import { formatSubject } from '../signature/notation/subject.ts';
import type { OpenPgpKey } from '../signature/openpgp/key.ts';
import { idOfKey } from '../signature/signer-id.ts';
import type { PublicKey } from '../signature/sigstore/public-key.ts';
import { distinguishedNames } from '../signature/x509/certificate.ts';
import type { ChainTrust } from '../signature/x509/chain.ts';
import { getOrCreate } from '../support/maps.ts';
import { formatDay, printable } from '../support/text.ts';
import { DEFAULT_SCOPE } from './gap.ts';
import { usableKeys } from './signers.ts';

const MODES: Record<Mode, string> = {
  enforce: 'mode enforce: an image that fails is refused',
  warn: 'mode warn: an image that fails is admitted with a warning',
  audit: 'mode audit: an image that fails is admitted, and only recorded',
};
const described = new WeakMap<Requirement, string>();

/** Unlike `quote`, this never shortens, since the difference between two texts may lie at their end. */
const whole = (text: string): string => `"${printable(text, Infinity)}"`;
/** Enough of a hash that nobody can make another key with the same start. */
const shortened = (digest: string): string => `${digest.slice(0, 'sha256:'.length + 24)}…`;
const anyOf = (items: readonly string[]): string => items.join(' or ');
const sentence = (...parts: readonly (string | false | undefined)[]): string => parts.filter(Boolean).join(', ');

/** `mode` is unset for a policy that one side lacks. */
export function describeMode(mode: Mode | undefined): string {
  return mode === undefined ? 'there is no such policy' : MODES[mode];
}

export function describeBan(ban?: Ban): string {
  return ban ? `banned${ban.reason === undefined ? '' : `: ${printable(ban.reason, 200)}`}` : 'not banned';
}

export function describeWaiver(exception: Exception | undefined): string {
  if (!exception) return 'no exception';
  const { until, reason } = exception;
  const end = until === Infinity ? 'with no end' : `until ${describeTime(until)}`;
  return `an exception admits them unchecked, ${end}${reason === undefined ? '' : `: ${printable(reason, 200)}`}`;
}

export function describePlacement({ namespaces, selector = [] }: Pick<Placement, 'namespaces' | 'selector'>): string {
  const names = [...(namespaces ?? [])].sort();
  const which = namespaces ? `the namespace${names.length === 1 ? '' : 's'} ${names.join(', ')}` : 'every namespace';
  return selector.length === 0 ? which : `${which} with ${selector.map(describeLabelRule).join(' and ')}`;
}

/** As `kubectl --selector` writes it. */
function describeLabelRule({ key, operator, values = [] }: LabelRule): string {
  if (operator === 'Exists' || operator === 'DoesNotExist')
    return `${operator === 'Exists' ? 'the' : 'no'} label ${printable(key)}`;
  return printable(`${key} ${operator.toLowerCase()} (${values.join(', ')})`, Infinity);
}

/** `around` names the scope, if it is a wider one than the images in question. */
export function describeScope(scope: Scope, around: string | undefined): string {
  const source = around === DEFAULT_SCOPE ? ' (by default)' : ` (by the scope ${around ?? ''})`;
  return describeRequirements(scope) + (around === undefined ? '' : source);
}

function describeRequirements(scope: Scope): string {
  if (rejectsAll(scope)) return 'rejected';
  if (acceptsAnything(scope)) return 'admitted with no check (insecureAcceptAnything)';
  return `needs ${scope.requirements.map(describeRequirement).join('; and ')}`;
}

function describeRequirement(requirement: Requirement): string {
  return getOrCreate(described, requirement, () => wordsFor(requirement));
}

function wordsFor(requirement: Requirement): string {
  switch (requirement.type) {
    case 'insecureAcceptAnything':
      return 'nothing (insecureAcceptAnything)';
    case 'reject':
      return 'the impossible (reject)';
    case 'pinnedByDigest':
      return 'a digest in its name';
    case 'nonRootUser':
      return 'a user other than root';
    case 'tagNotIn':
      return `a tag other than ${anyOf(requirement.tags)}`;
    case 'signedBy':
      return sentence(
        `a GPG signature by ${anyOf(usableKeys(requirement).map(describeGpgKey)) || 'no usable key'}`,
        describeIdentity(requirement.identity),
      );
    case 'sigstoreSigned':
      return describePodman(requirement);
    case 'cosignSigned':
      return `a cosign signature by ${describeCosignSigner(requirement)}`;
    case 'attested':
      return describeAttested(requirement);
    case 'notationSigned':
      return describeNotation(requirement);
    case 'atLeast':
    case 'anyOf':
    case 'allOf': {
      const count = requirement.type === 'atLeast' ? `at least ${requirement.count}` : requirement.type.slice(0, 3);
      return `${count} of [${requirement.of.map(describeRequirement).join('; ')}]`;
    }
  }
}

function describePodman({ trust, certificate, identity }: RequirementOf<'sigstoreSigned'>): string {
  const signer =
    trust.kind === 'keys'
      ? anyOf(trust.keys.map(describeKey))
      : sentence(describeNames(certificate ?? {}), describeChain(trust));
  return sentence(
    `a sigstore signature by ${signer}`,
    trust.rekorKeys.length > 0 && `logged under ${anyOf(trust.rekorKeys.map(describeKey))}`,
    describeIdentity(identity),
  );
}

function describeAttested(requirement: RequirementOf<'attested'>): string {
  const { predicateType, conditions, select, signedManifests } = requirement;
  const expressions = conditions.map(({ expression }) => whole(expression)).join(' and ');
  return sentence(
    `an attestation of type ${whole(predicateType)} by ${describeCosignSigner(requirement)}`,
    expressions !== '' && `where ${expressions}`,
    select !== 'any' && `select: ${select}`,
    signedManifests && 'also from signed manifests',
  );
}

function describeCosignSigner(signer: CosignSigner): string {
  const { keys, keyRefs, certificate, ca, trustedRoot, minAge, maxAge, signedAfter, signedBefore } = signer;
  const byKey = anyOf([...keys.map(describeKey), ...keyRefs.map(({ uri }) => `the key at ${whole(uri)}`)]);
  return sentence(
    certificate ? describeNames(certificate) : byKey,
    ca && describeChain(ca),
    typeof trustedRoot === 'object' && `under the trusted root ${shortened(digestOf(Buffer.from(trustedRoot.json)))}`,
    signer.requireTlog && 'in a transparency log',
    signer.requireTimestamp && 'with a timestamp',
    minAge && `at least ${minAge.written} old`,
    maxAge && `at most ${maxAge.written} old`,
    signedAfter !== undefined && `signed since ${describeTime(signedAfter)}`,
    signedBefore !== undefined && `signed before ${describeTime(signedBefore)}`,
    describeStorage(signer),
  );
}

function describeNotation(requirement: RequirementOf<'notationSigned'>): string {
  const { trust, subjects, awsProfiles, checksRevocation } = requirement;
  const signers = anyOf((awsProfiles ?? subjects?.map(formatSubject) ?? []).map(whole)) || 'any subject';
  const role = trust.kind === 'ca' ? 'CA' : 'signing authority';
  const stampers = anyOf(trust.timestampRoots.map(describeCertificate));
  return sentence(
    `a Notation signature by ${signers}`,
    `under the ${role} ${anyOf(trust.roots.map(describeCertificate))}`,
    stampers !== '' && `with a timestamp under ${stampers} (${trust.verifyTimestamp})`,
    !checksRevocation && 'with no check for revocation',
    describeStorage(requirement),
  );
}

function describeStorage({
  annotations,
  signatureRepository,
}: Pick<CosignSigner, 'annotations' | 'signatureRepository'>): string {
  return sentence(
    ...Object.entries(annotations).map(([name, value]) => `with the annotation ${whole(`${name}=${value}`)}`),
    signatureRepository && `stored at ${signatureRepository.name}`,
  );
}

function describeNames({ extensions = {}, extensionRegExps = {}, ...names }: CertificateRule): string {
  const patterns = Object.entries(extensionRegExps).map(([name, value]) => [`${name}RegExp`, value] as const);
  const fields = [...Object.entries(names), ...Object.entries(extensions), ...patterns].flatMap(([name, value]) =>
    value === undefined ? [] : `${name.replace(/RegExp$/, ' matching')} ${whole(value)}`,
  );
  return fields.length > 0 ? `a certificate with ${fields.join(' and ')}` : 'any certificate';
}

function describeChain({ anchors, intermediates }: ChainTrust): string {
  return sentence(
    `under the CA ${anyOf(anchors.map(describeCertificate))}`,
    intermediates.length > 0 && `through ${anyOf(intermediates.map(describeCertificate))}`,
  );
}

export function describeCertificate(der: Uint8Array): string {
  return `${whole(distinguishedNames(new X509Certificate(der)).subject)} (${shortened(digestOf(der))})`;
}

function describeKey({ spki, source }: PublicKey): string {
  return `the key ${shortened(idOfKey(spki))} (${printable(source)})`;
}

function describeGpgKey({ fingerprint, expiresAt }: OpenPgpKey): string {
  return `the key ${fingerprint}${expiresAt === Infinity ? '' : ` (until ${describeTime(expiresAt)})`}`;
}

function describeIdentity({ type, ...names }: IdentityRule): string | undefined {
  if (type === 'matchRepoDigestOrExact') return undefined;
  return ['with signedIdentity', type, ...Object.values<string>(names).map(whole)].join(' ');
}

function describeTime(time: number): string {
  return time % 86_400_000 === 0 ? formatDay(time) : new Date(time).toISOString().replace('.000', '');
}
