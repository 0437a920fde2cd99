import type { X509Certificate } from '@sigstore/core';
import { type CertificateIdentity, extensionMembers, NAME_TAG } from './certificate.ts';

const NAME_CONSTRAINTS = '2.5.29.30';
/** No policy can name a signer by an IP address, so a constraint on those has nothing to forbid. */
const CHECKED_TAGS = [NAME_TAG.email, NAME_TAG.hostname, NAME_TAG.uri, NAME_TAG.address];

/** Whether a CA may vouch for all the names of a leaf. */
export function meetsNameConstraints(issuer: X509Certificate, leaf: CertificateIdentity): boolean {
  const isCritical = issuer.extension(NAME_CONSTRAINTS)?.critical;
  return (extensionMembers(issuer, NAME_CONSTRAINTS) ?? []).every((subtrees) => {
    const bases = subtrees.subs.flatMap(({ subs: [base] }) => base ?? []);
    if (isCritical && bases.some(({ tag }) => !CHECKED_TAGS.some((known) => tag.isContextSpecific(known))))
      return false;
    const isExclusion = subtrees.tag.isContextSpecific(1);
    const holds = (names: readonly string[], tag: number): boolean => {
      const own = bases.filter((base) => base.tag.isContextSpecific(tag)).map(({ value }) => value.toString());
      const isCovered = (name: string): boolean =>
        own.some(
          (base) =>
            isWithin(name, base) || (isExclusion && name.toLowerCase() === base.toLowerCase().replace(/^[^.]+/, '*')),
        );
      // A URI with no host cannot be placed, inside or outside.
      return own.length === 0 || names.every((name) => name !== '' && isCovered(name) !== isExclusion);
    };
    const uriHosts = leaf.uris.map((uri) => URL.parse(uri)?.hostname ?? '');
    return (
      holds(leaf.emails, NAME_TAG.email) && holds(leaf.hostnames, NAME_TAG.hostname) && holds(uriHosts, NAME_TAG.uri)
    );
  });
}

function isWithin(emailOrHost: string, constraint: string): boolean {
  const [name, base] = [emailOrHost.toLowerCase(), constraint.toLowerCase()];
  if (base.includes('@')) return name === base;
  const domain = name.slice(name.lastIndexOf('@') + 1);
  return base === '' || domain === base || domain.endsWith(base.startsWith('.') ? base : `.${base}`);
}
