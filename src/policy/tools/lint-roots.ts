// Warns of the certificates at the top of a policy's trust that have ended, or soon will.
import { X509Certificate } from 'node:crypto';
import { type Authority, instancesOf, type TrustedRoot } from '../../signature/sigstore/trusted-root.ts';
import { distinguishedNames, readCertificates } from '../../signature/x509/certificate.ts';
import { formatDay, quote } from '../../support/text.ts';
import type { Policy } from '../policy.ts';
import { flatten, type Requirement } from '../requirement.ts';
import { allScopes } from '../scopes.ts';

const SOON_MS = 28 * 86_400_000;

interface Ending {
  readonly what: string;
  readonly at: number;
}

export function lintRoots({ scopes, authorities }: Policy): string[] {
  const requirements = new Set(allScopes(scopes).flatMap((scope) => flatten(scope.requirements)));
  const registryCas = authorities.map(({ pem }) =>
    readCertificates(Buffer.from(pem)).map((der) => endingOf(der, "the registry's CA")),
  );
  return [...[...requirements].flatMap(rootListsOf), ...registryCas].flatMap(warningsOf);
}

/** `alternatives` stand in for each other. An old one may stay beside its successor, for what it once signed. */
function warningsOf(alternatives: readonly Ending[]): string[] {
  const now = Date.now();
  const current = alternatives.filter(({ at }) => at > now);
  if (current.length === 0) return alternatives.map(({ what, at }) => `${what} expired on ${formatDay(at)}`);
  return current.flatMap(({ what, at }) => (at <= now + SOON_MS ? `${what} expires soon, on ${formatDay(at)}` : []));
}

function rootListsOf(requirement: Requirement): Ending[][] {
  const roots = (ders: readonly Uint8Array[] = []): Ending[] => ders.map((der) => endingOf(der, 'the root'));
  const intermediates = (ders: readonly Uint8Array[] = []): Ending[] =>
    ders.map((der) => endingOf(der, 'the intermediate CA'));
  switch (requirement.type) {
    case 'cosignSigned':
    case 'attested': {
      const { ca, trustedRoot } = requirement;
      const own = typeof trustedRoot === 'object' ? partsOf(trustedRoot) : [];
      return [roots(ca?.anchors), intermediates(ca?.intermediates), ...own];
    }
    case 'sigstoreSigned': {
      const { trust } = requirement;
      return trust.kind === 'keys' ? [] : [roots(trust.anchors), intermediates(trust.intermediates)];
    }
    case 'notationSigned':
      return [roots(requirement.trust.roots), roots(requirement.trust.timestampRoots)];
    default:
      return [];
  }
}

/** A trusted root announces a rotation ahead of time, so of each part only the last to end counts. */
function partsOf(root: TrustedRoot): Ending[][] {
  const endOf = ({ validFor, anchors, intermediates }: Authority): number =>
    Math.min(validFor.end.getTime(), ...[...anchors, ...intermediates].map((der) => endingOf(der, '').at));
  return instancesOf(root).flatMap((instance) =>
    Object.entries({
      'certificate authority': instance.certificateAuthorities.map(endOf),
      'timestamp authority': instance.timestampAuthorities.map(endOf),
      'transparency log': instance.tlogs.map(({ validFor }) => validFor.end.getTime()),
      'certificate log': instance.ctlogs.map(({ validFor }) => validFor.end.getTime()),
    }).map(([part, ends]) =>
      ends.length > 0 ? [{ what: `the trusted root's last ${part}`, at: Math.max(...ends) }] : [],
    ),
  );
}

function endingOf(der: Uint8Array, role: string): Ending {
  const certificate = new X509Certificate(der);
  return { what: `${role} ${quote(distinguishedNames(certificate).subject)}`, at: certificate.validToDate.getTime() };
}
