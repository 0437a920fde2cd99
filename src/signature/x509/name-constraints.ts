import type { X509Certificate } from '@sigstore/core';
import { type CertificateIdentity, extensionMembers, NAME_TAG } from './certificate.ts';

const NAME_CONSTRAINTS = '2.5.29.30';
/**
 * The name types that a critical constraint may use. IP addresses are listed but never compared, since no policy can
 * identify a signer by one.
 */
const CHECKED_TAGS = [NAME_TAG.email, NAME_TAG.hostname, NAME_TAG.uri, NAME_TAG.address];

/**
 * True if the leaf's email addresses, DNS names and URI hosts are all within the issuer's permitted subtrees, and
 * outside its excluded ones. False if the extension is critical and constrains a name type that is not in CHECKED_TAGS.
 * It does not check the leaf's subject DN or otherNames.
 */
export function meetsNameConstraints(issuer: X509Certificate, leaf: CertificateIdentity): boolean {
  const isCritical = issuer.extension(NAME_CONSTRAINTS)?.critical;
  return (extensionMembers(issuer, NAME_CONSTRAINTS) ?? []).every((subtrees) => {
    const bases = subtrees.subs.flatMap(({ subs: [base] }) => base ?? []);
    if (isCritical && bases.some(({ tag }) => !CHECKED_TAGS.some((known) => tag.isContextSpecific(known))))
      return false;
    const isExclusion = subtrees.tag.isContextSpecific(1);
    const holds = (names: readonly string[], tag: number): boolean => {
      const constraints = bases.filter((base) => base.tag.isContextSpecific(tag)).map(({ value }) => value.toString());
      // A wildcard name is excluded if any host that it matches is: excluding a.example also excludes *.example.
      const isCovered = (name: string): boolean =>
        constraints.some(
          (base) =>
            isWithin(name, base) || (isExclusion && name.toLowerCase() === base.toLowerCase().replace(/^[^.]+/, '*')),
        );
      // A URI with no host has an empty name here. It fails any URI constraint, whether that permits or excludes.
      return constraints.length === 0 || names.every((name) => name !== '' && isCovered(name) !== isExclusion);
    };
    const uriHosts = leaf.uris.map((uri) => URL.parse(uri)?.hostname ?? '');
    return (
      holds(leaf.emails, NAME_TAG.email) && holds(leaf.hostnames, NAME_TAG.hostname) && holds(uriHosts, NAME_TAG.uri)
    );
  });
}

function isWithin(emailOrHost: string, constraint: string): boolean {
  const name = emailOrHost.toLowerCase();
  const base = constraint.toLowerCase();
  if (base.includes('@')) return name === base;
  const domain = name.slice(name.lastIndexOf('@') + 1);
  return base === '' || domain === base || domain.endsWith(base.startsWith('.') ? base : `.${base}`);
}
