import { X509Certificate as NativeCertificate } from 'node:crypto';
import { type ASN1Obj, X509Certificate } from '@sigstore/core';
import { asBuffer } from '../../support/bytes.ts';
import { InputError } from '../../support/errors.ts';
import { getOrCreate } from '../../support/maps.ts';
import { decodeText, quote } from '../../support/text.ts';
import { readArmor } from '../armor.ts';
import { malformed, parseWithLibrary } from '../fault.ts';
import { FULCIO_EXTENSIONS, FULCIO_OID } from './fulcio-extensions.ts';

/** The names, Fulcio extensions and key in a certificate. */
export interface CertificateIdentity {
  /** The OIDC issuer in Fulcio's extension, and not the X.509 issuer. */
  readonly issuer?: string | undefined;
  /** Every email address, URI and Fulcio otherName among the subject alternative names. */
  readonly subjects: readonly string[];
  readonly emails: readonly string[];
  readonly uris: readonly string[];
  readonly hostnames: readonly string[];
  readonly extensions: Readonly<Record<string, string>>;
  readonly description: string;
  /**
   * The signer's public ID: the OIDC issuer, a space and the first alternative name. Where the certificate lacks one of
   * them, its X.509 issuer or subject takes that place.
   */
  readonly id: string;
  /** The certified key, as SubjectPublicKeyInfo. */
  readonly spki: Uint8Array;
}

/** The context-specific tags of GeneralName (RFC 5280, 4.2.1.6). */
export const NAME_TAG = { other: 0, email: 1, hostname: 2, uri: 6, address: 7 } as const;
const SUBJECT_ALTERNATIVE_NAME = '2.5.29.17';
/** Fulcio's extensions up to this number hold bare text. Later ones hold a DER string. */
const LAST_RAW_EXTENSION = 6;

// One check reads its certificate in several places, and parsing it is most of the cost of a keyless signature.
const parsed = new WeakMap<Uint8Array, X509Certificate>();
const natives = new WeakMap<Uint8Array, NativeCertificate>();
const structures = new WeakMap<NativeCertificate, X509Certificate>();
const identities = new WeakMap<X509Certificate, CertificateIdentity>();
const spkis = new WeakMap<X509Certificate, Buffer>();

/**
 * Returns the DER of each certificate in a PEM file, or of the one in a DER file. Throws an InputError if there is
 * none, one is damaged, or the file holds a private key. It verifies nothing.
 */
export function readCertificates(file: Uint8Array): Buffer[] {
  const isDer = file[0] === 0x30 && (file[1] ?? 0) > 0x80;
  const blocks = isDer
    ? [{ bytes: file }]
    : readArmor(decodeText(file, { lossy: true })).filter(({ label }) => label === 'CERTIFICATE');
  if (blocks.length === 0) throw new InputError('expected a PEM certificate');
  try {
    return blocks.map(({ bytes }) => new NativeCertificate(bytes).raw);
  } catch {
    throw new InputError('a certificate is damaged');
  }
}

/**
 * Parses a certificate, or throws an InputError. It verifies nothing. @sigstore/core accepts any DER and throws a
 * TypeError only when a missing field is read, so the key and dates are read once here.
 */
export function parseCertificate(der: Uint8Array): X509Certificate {
  return getOrCreate(parsed, der, () => {
    const certificate = parseStructure(der);
    parseWithLibrary(() => [spkiOf(certificate), certificate.notBefore, certificate.notAfter]);
    return certificate;
  });
}

/** Returns the certificate's key, as SubjectPublicKeyInfo. */
export function spkiOf(certificate: X509Certificate): Buffer {
  return getOrCreate(spkis, certificate, () => certificate.publicKey);
}

function parseStructure(der: Uint8Array): X509Certificate {
  return parseWithLibrary(() => {
    const certificate = X509Certificate.parse(asBuffer(der));
    const hasParts = ({ subs }: ASN1Obj): boolean => subs.length >= 2;
    if (!certificate.extensions.every(hasParts) || certificate.extBasicConstraints?.valueObj.subs.length === 0)
      throw new InputError('an extension of the certificate is damaged');
    return certificate;
  });
}

/** Parses a certificate with both libraries, or throws if it is damaged. */
export function toNative(der: Uint8Array): NativeCertificate {
  return getOrCreate(natives, der, () => {
    const structure = parseCertificate(der);
    const certificate = new NativeCertificate(der);
    if (certificate.raw.equals(der)) structures.set(certificate, structure);
    return certificate;
  });
}

/** Returns the certificate as @sigstore/core parses it, cached. Node's class does not expose the extensions. */
export function structureOf(certificate: NativeCertificate): X509Certificate {
  return getOrCreate(structures, certificate, () => parseStructure(certificate.raw));
}

/** Returns the members of an extension whose value is a SEQUENCE, or undefined if the extension is absent. */
export function extensionMembers(certificate: X509Certificate, oid: string): ASN1Obj[] | undefined {
  const extension = certificate.extension(oid);
  return extension && (extension.valueObj.subs[0]?.subs ?? []);
}

/** Returns the key usage bits, starting with digitalSignature, or undefined if the extension is absent. */
export function keyUsageBits(certificate: X509Certificate): number[] | undefined {
  return certificate.extension('2.5.29.15')?.valueObj.subs[0]?.toBitString();
}

/**
 * Returns the identity that a certificate states. Throws a SignatureFault if its two OIDC issuer extensions disagree.
 * It does not verify the certificate.
 */
export function identityOf(certificate: X509Certificate): CertificateIdentity {
  return getOrCreate(identities, certificate, () => readIdentity(certificate));
}

function readIdentity(certificate: X509Certificate): CertificateIdentity {
  const names = extensionMembers(certificate, SUBJECT_ALTERNATIVE_NAME) ?? [];
  const ofKind = (tag: number): ASN1Obj[] => names.filter((name) => name.tag.isContextSpecific(tag));
  const texts = (tag: number): string[] => ofKind(tag).map(({ value }) => value.toString());
  const otherNames = ofKind(NAME_TAG.other)
    .filter(({ subs }) => subs[0]?.toOID() === `${FULCIO_OID}.7`)
    .flatMap(({ subs }) => subs[1]?.subs[0]?.value.toString() ?? []);
  const emails = texts(NAME_TAG.email);
  const uris = texts(NAME_TAG.uri);
  const hostnames = texts(NAME_TAG.hostname);
  const subjects = [...emails, ...uris, ...otherNames];
  const fulcioExtension = fulcioExtensionsOf(certificate);
  const issuer = oidcIssuerOf(fulcioExtension);
  const extensions = Object.entries(FULCIO_EXTENSIONS).flatMap(([name, number]) => {
    const value = fulcioExtension(number);
    return value === undefined ? [] : [[name, value] as const];
  });
  const named = [...subjects, ...hostnames].slice(0, 3).map(quote).join(', ') || 'a certificate with no subject';
  const description = issuer === undefined ? named : `${named} (issuer ${quote(issuer)})`;
  const x509Names = (): DistinguishedNames =>
    distinguishedNames(parseWithLibrary(() => new NativeCertificate(certificate.root.toDER())));
  return {
    issuer,
    subjects,
    emails,
    uris,
    hostnames,
    extensions: Object.fromEntries(extensions),
    description,
    id: `${issuer ?? x509Names().issuer} ${subjects[0] ?? hostnames[0] ?? x509Names().subject}`,
    spki: spkiOf(certificate),
  };
}

type DistinguishedNames = Record<'issuer' | 'subject', string>;

/** Returns a certificate's X.509 issuer and subject, each in a form such as `C=US, O=Example, CN=release`. */
export function distinguishedNames(certificate: NativeCertificate): DistinguishedNames {
  // Node gives undefined for an empty name, although its types say string.
  const onOneLine = (name: string | undefined): string => (name ?? '').replaceAll('\n', ', ');
  return { issuer: onOneLine(certificate.issuer), subject: onOneLine(certificate.subject) };
}

type FulcioExtensions = (number: number) => string | undefined;

function oidcIssuerOf(fulcioExtension: FulcioExtensions): string | undefined {
  const old = fulcioExtension(1);
  const current = fulcioExtension(8);
  if (old !== undefined && current !== undefined && old !== current) {
    throw malformed('the certificate names two different OIDC issuers');
  }
  return current ?? old;
}

function fulcioExtensionsOf(certificate: X509Certificate): FulcioExtensions {
  // `certificate.extension` decodes every OID anew, so call it only for those that are there.
  const present = new Set(certificate.extensions.map(({ subs: [oid] }) => oid?.toOID()));
  return (number) => {
    const oid = `${FULCIO_OID}.${number}`;
    const extension = present.has(oid) ? certificate.extension(oid) : undefined;
    return (number <= LAST_RAW_EXTENSION ? extension : extension?.valueObj.subs[0])?.value.toString();
  };
}
