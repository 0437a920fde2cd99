// Validates the signed attributes of a Notation signature.
import { quote } from '../../support/text.ts';
import { badPayload, SignatureFault } from '../fault.ts';
import { ATTRIBUTE, type NotationEnvelope } from './envelope.ts';

export interface SignedAttributes {
  /** The signing time that a signing authority attests. Set only under the scheme `notary.x509.signingAuthority`. */
  readonly authenticTime: Date | undefined;
  /** The signing time that the signer claims, which nothing proves. Set only under the scheme `notary.x509`. */
  readonly claimedTime: Date | undefined;
  readonly expiresAt: number;
  readonly aws: { readonly jobArn: string; readonly profileVersionArn: string } | undefined;
}

const AWS_PLUGIN = 'com.amazonaws.signer.notation.plugin';
const ALWAYS_CRITICAL = [ATTRIBUTE.scheme, ATTRIBUTE.authenticSigningTime, ATTRIBUTE.expiry];
const AWS_ATTRIBUTES = [ATTRIBUTE.plugin, ATTRIBUTE.pluginVersion, ATTRIBUTE.awsJob, ATTRIBUTE.awsProfileVersion];

/**
 * Returns the signed attributes. Throws a SignatureFault if a critical attribute is unknown or missing, one that must
 * be critical is not, a plugin is required, the scheme is unknown or has the wrong kind of signing time, or the expiry
 * is not after the signing time. `allowsAws` admits AWS Signer's plugin and attributes, and must come from the policy,
 * never from the envelope. It does not verify the signature, or compare the expiry with the clock.
 */
export function readAttributes(envelope: NotationEnvelope, allowsAws: boolean): SignedAttributes {
  const { attributes } = envelope;
  checkCritical(envelope, allowsAws);
  const authenticTime = timeAttribute(envelope, ATTRIBUTE.authenticSigningTime);
  const claimedTime = timeAttribute(envelope, ATTRIBUTE.signingTime);
  const expiry = timeAttribute(envelope, ATTRIBUTE.expiry);
  const scheme = attributes.get(ATTRIBUTE.scheme);
  if (scheme !== 'notary.x509' && scheme !== 'notary.x509.signingAuthority')
    throw badPayload('its signing scheme is unknown');
  const time = scheme === 'notary.x509' ? claimedTime : authenticTime;
  if (!time || (claimedTime && authenticTime))
    throw badPayload(`it does not have the one signing time that ${scheme} takes`);
  if (expiry && expiry <= time) throw badPayload('it expires before it was signed');
  return { authenticTime, claimedTime, expiresAt: expiry?.getTime() ?? Infinity, aws: awsSignerOf(envelope) };
}

function timeAttribute({ attributes }: NotationEnvelope, name: string): Date | undefined {
  const value = attributes.get(name);
  if (value === undefined || (value instanceof Date && !Number.isNaN(value.getTime()))) return value;
  throw badPayload(`the attribute ${name} is not a time`);
}

/** Returns the job and profile version, if the envelope says that AWS Signer made it. Nothing is verified. */
export function awsSignerOf({ attributes }: NotationEnvelope): SignedAttributes['aws'] {
  const jobArn = attributes.get(ATTRIBUTE.awsJob);
  const profileVersionArn = attributes.get(ATTRIBUTE.awsProfileVersion);
  const isAws =
    attributes.get(ATTRIBUTE.plugin) === AWS_PLUGIN &&
    typeof jobArn === 'string' &&
    typeof profileVersionArn === 'string';
  return isAws ? { jobArn, profileVersionArn } : undefined;
}

function checkCritical({ attributes, critical }: NotationEnvelope, allowsAws: boolean): void {
  const plugin = attributes.get(ATTRIBUTE.plugin);
  if (plugin !== undefined && !(allowsAws && plugin === AWS_PLUGIN)) {
    const remedy =
      plugin === AWS_PLUGIN ? 'Set awsSigningProfiles in the policy' : 'Sign with a key that needs no plugin to verify';
    throw new SignatureFault(
      'bad-signature',
      'payload',
      `its critical attribute ${ATTRIBUTE.plugin} asks for ${quote(typeof plugin === 'string' ? plugin : '')}`,
      remedy,
    );
  }
  const understood: readonly string[] = [
    ...ALWAYS_CRITICAL,
    ATTRIBUTE.signingTime,
    ...(allowsAws ? AWS_ATTRIBUTES : []),
  ];
  for (const name of critical) {
    if (!understood.includes(name)) throw badPayload(`its critical attribute ${quote(name)} is unknown`);
    if (!attributes.has(name)) throw badPayload(`its critical attribute ${quote(name)} is missing`);
  }
  const unmarked = ALWAYS_CRITICAL.find((name) => attributes.has(name) && !critical.includes(name));
  if (unmarked) throw badPayload(`its attribute ${unmarked} is not marked critical`);
}
