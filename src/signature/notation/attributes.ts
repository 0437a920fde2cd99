// The signed attributes of a Notation signature. One that is critical and not understood is a refusal.
import { quote } from '../../support/text.ts';
import { badPayload, SignatureFault } from '../fault.ts';
import { ATTRIBUTE, type NotationEnvelope } from './envelope.ts';

export interface SignedAttributes {
  /** Set under the scheme `signingAuthority`, where the signing service vouches for the time. */
  readonly authenticTime: Date | undefined;
  /** The signer's own word. */
  readonly claimedTime: Date | undefined;
  readonly expiresAt: number;
  readonly aws: { readonly jobArn: string; readonly profileVersionArn: string } | undefined;
}

const AWS_PLUGIN = 'com.amazonaws.signer.notation.plugin';
const ALWAYS_CRITICAL = [ATTRIBUTE.scheme, ATTRIBUTE.authenticSigningTime, ATTRIBUTE.expiry];
const AWS_ATTRIBUTES = [ATTRIBUTE.plugin, ATTRIBUTE.pluginVersion, ATTRIBUTE.awsJob, ATTRIBUTE.awsProfileVersion];

/** The policy says whether AWS Signer's attributes are understood, and never the envelope. */
export function readAttributes(envelope: NotationEnvelope, knowsAws: boolean): SignedAttributes {
  const { attributes } = envelope;
  checkCritical(envelope, knowsAws);
  const [authenticTime, claimedTime, expiry] = [
    ATTRIBUTE.authenticSigningTime,
    ATTRIBUTE.signingTime,
    ATTRIBUTE.expiry,
  ].map((name) => {
    const value = attributes.get(name);
    if (value === undefined || (value instanceof Date && !Number.isNaN(value.getTime()))) return value;
    throw badPayload(`the attribute ${name} is not a time`);
  });
  const scheme = attributes.get(ATTRIBUTE.scheme);
  const [time, other] = scheme === 'notary.x509' ? [claimedTime, authenticTime] : [authenticTime, claimedTime];
  if (scheme !== 'notary.x509' && scheme !== 'notary.x509.signingAuthority')
    throw badPayload('its signing scheme is unknown');
  if (!time || other) throw badPayload(`it does not have the one signing time that ${scheme} takes`);
  if (expiry && expiry <= time) throw badPayload('it expires before it was signed');
  return { authenticTime, claimedTime, expiresAt: expiry?.getTime() ?? Infinity, aws: awsSignerOf(envelope) };
}

export function awsSignerOf({ attributes }: NotationEnvelope): SignedAttributes['aws'] {
  const [jobArn, profileVersionArn] = [attributes.get(ATTRIBUTE.awsJob), attributes.get(ATTRIBUTE.awsProfileVersion)];
  const isAws =
    attributes.get(ATTRIBUTE.plugin) === AWS_PLUGIN &&
    typeof jobArn === 'string' &&
    typeof profileVersionArn === 'string';
  return isAws ? { jobArn, profileVersionArn } : undefined;
}

function checkCritical({ attributes, critical }: NotationEnvelope, knowsAws: boolean): void {
  const plugin = attributes.get(ATTRIBUTE.plugin);
  if (plugin !== undefined && !(knowsAws && plugin === AWS_PLUGIN)) {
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
    ...(knowsAws ? AWS_ATTRIBUTES : []),
  ];
  for (const name of critical) {
    if (!understood.includes(name)) throw badPayload(`its critical attribute ${quote(name)} is unknown`);
    if (!attributes.has(name)) throw badPayload(`its critical attribute ${quote(name)} is missing`);
  }
  const unmarked = ALWAYS_CRITICAL.find((name) => attributes.has(name) && !critical.includes(name));
  if (unmarked) throw badPayload(`its attribute ${unmarked} is not marked critical`);
}
