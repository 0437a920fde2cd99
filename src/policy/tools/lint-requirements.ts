// The warnings about one requirement at a time: it is valid, but cannot do what its author meant.
import { SEVERITIES } from '../../signature/findings.ts';
import { PREDICATE_SHORT_NAMES } from '../../signature/predicate.ts';
import { getOrCreate } from '../../support/maps.ts';
import { quote } from '../../support/text.ts';
import { compileExpression } from '../expressions/cel.ts';
import { compilePattern } from '../expressions/pattern.ts';
import type { CertificateRule } from '../keys/certificate-rule.ts';
import type { Policy } from '../policy.ts';
import { flatten, needsOf, type Requirement } from '../requirement.ts';
import type { Attested } from '../requirements/attested.ts';
import { allScopes } from '../scopes.ts';
import { openSigners } from './lint-signers.ts';

const LOOKS_LIKE_PATTERN = /^\^|\*|\.\+/;
/** The predicate types that never hold a scanner's report. */
const NOT_SCANS = [...PREDICATE_SHORT_NAMES].flatMap(([name, type]) => (['vuln', 'custom'].includes(name) ? [] : type));

export function lintRequirements({ scopes }: Policy): string[] {
  // Many scopes share one requirement.
  const known = new Map<Requirement, string[]>();
  return allScopes(scopes).flatMap(({ label, requirements }) =>
    flatten(requirements)
      .flatMap((each) => getOrCreate(known, each, () => warningsOf(each)))
      .map((warning) => `scope ${label}: ${warning}`),
  );
}

function warningsOf(requirement: Requirement): string[] {
  const { certificate } = needsOf(requirement);
  return [
    ...(certificate ? [...impossibleNames(certificate), ...impossibleExtensions(certificate)] : []),
    ...(requirement.type === 'attested' ? [...endlessWaits(requirement), ...findingsWarnings(requirement)] : []),
    ...openSigners(requirement),
    ...needlessStar(requirement),
  ];
}

/** Warns of signer names that can never match, such as a URL in `subjectEmail` or a pattern in an exact field. */
function impossibleNames({ email, uri, subject, issuer }: CertificateRule): string[] {
  if (email !== undefined && (email.includes('://') || !email.includes('@')))
    return [
      `subjectEmail matches only an email; for ${quote(email)}, use cosignSigned with keyless.subject, or pki.subjectURI`,
    ];
  if (uri !== undefined && (!/^[a-z][a-z0-9+.-]*:/i.test(uri) || LOOKS_LIKE_PATTERN.test(uri)))
    return [`subjectURI must be a whole URI, such as spiffe://example.com/ci, and ${quote(uri)} is not`];
  return Object.entries({ subject, issuer }).flatMap(([field, value = '']) =>
    LOOKS_LIKE_PATTERN.test(value)
      ? `${field} must match exactly; if ${quote(value)} is a pattern, use ${field}RegExp`
      : [],
  );
}

function impossibleExtensions({ extensions = {}, extensionRegExps = {} }: CertificateRule): string[] {
  return Object.entries(extensions).flatMap(([name, value = '']) => {
    if (LOOKS_LIKE_PATTERN.test(value))
      return `extensions.${name} must match exactly; if ${quote(value)} is a pattern, put it in extensionRegExps`;
    const pattern = extensionRegExps[name];
    const isExcluded = pattern !== undefined && !compilePattern(pattern).matches(value);
    return isExcluded ? `no certificate can meet both extensions.${name} and extensionRegExps.${name}` : [];
  });
}

function endlessWaits({ minAge, select }: Attested): string[] {
  if (!minAge || select === 'any') return [];
  return [`with select: ${select}, each new attestation refuses the image again for minAge ${minAge.written}`];
}

function findingsWarnings({ conditions, predicateType }: Attested): string[] {
  const programs = conditions
    .map(({ expression }) => compileExpression(expression))
    .filter((each) => each.readsFindings);
  if (programs.length > 0 && NOT_SCANS.includes(predicateType))
    return [`findings needs a scan, and an attestation of type ${quote(predicateType)} holds none`];
  // A condition that looks for "CRITICAL" finds nothing, and so admits every image.
  return programs
    .flatMap(({ comparedSeverities }) => comparedSeverities)
    .filter((severity) => !SEVERITIES.includes(severity))
    .map((severity) => `no finding has the severity ${quote(severity)}; the severities are ${SEVERITIES.join(', ')}`);
}

function needlessStar(requirement: Requirement): string[] {
  const { name = '', scope } = needsOf(requirement).signatureRepository ?? {};
  if (scope === undefined || name !== `${scope}/*`) return [];
  return [`the signatureRepository ${quote(name)} is the image's own repository, so it changes nothing`];
}
