// The requirements that policy-controller and Kyverno have in common.
import { compilePattern } from '../policy/expressions/pattern.ts';
import type { WrittenRequirement } from '../policy/schema/policy.ts';
import { hasOtherSpellings } from '../signature/predicate.ts';
import { InputError } from '../support/errors.ts';
import { quote } from '../support/text.ts';
import { celText } from './cel-text.ts';
import type { Conversion } from './conversion.ts';
import type { Requirements } from './draft.ts';
import type { Fields } from './fields.ts';
import { pemBlocks } from './keys.ts';

/** The fields that `cosignSigned` and `attested` share. */
export type Signer = Omit<Extract<WrittenRequirement, { type: 'cosignSigned' }>, 'type'>;
export type Identity = NonNullable<Signer['keyless']>;

export interface Attestation {
  readonly predicateType: string;
  readonly select: 'any' | 'all';
  readonly conditions?: readonly { expression: string; message?: string | undefined }[];
}

export function signedBy(signer: Signer): Requirements {
  return [{ type: 'cosignSigned', ...signer }];
}

export function attestedBy(signer: Signer, { predicateType, select, conditions = [] }: Attestation): Requirements {
  if (!/[:/]/.test(predicateType)) throw new InputError(`the predicate type ${quote(predicateType)} is not a URI`);
  // For some predicate types, Countersign also accepts other versions and legacy names. The source tools do not.
  const exactType = hasOtherSpellings(predicateType)
    ? [{ expression: `statement.predicateType == ${celText(predicateType)}` }]
    : [];
  const all = [...exactType, ...conditions];
  return [{ type: 'attested', ...signer, predicateType, select, ...(all.length > 0 && { conditions: all }) }];
}

/**
 * The source tools let a regular expression match a substring, whereas Countersign matches the whole string. This
 * returns an expression that accepts the same strings in Countersign as `pattern` does in those tools. Throws if the
 * expression is invalid.
 */
export function unanchored(pattern: string): string {
  // Compile the pattern alone first, so that unbalanced parentheses cannot escape the group around it.
  compilePattern(pattern);
  return matchesWholeNames(pattern) ? pattern : `(?s:.*)(?:${pattern})(?s:.*)`;
}

/**
 * True if the regular expression already matches only whole strings, so that it needs no `.*` around it and stays
 * readable. A wrong `true` only makes the converted policy stricter.
 */
function matchesWholeNames(pattern: string): boolean {
  if (pattern === '.*' || pattern === '.+') return true;
  // Each of these could make an anchor optional or literal, as in `^a|b$`.
  const loosensAnchors = ['|', '(?', '\\Q', '\\$', '^*', '^?', '^{'].some((each) => pattern.includes(each));
  return pattern.startsWith('^') && pattern.endsWith('$') && !loosensAnchors;
}

/** Converts a Kyverno wildcard to a regular expression: `*` matches any characters, and `?` matches one. */
export function wildcardPattern(wildcard: string): string {
  const escaped = wildcard.replace(/[\\^$.+()[\]{}|]/g, '\\$&');
  return escaped.replaceAll('?', '.').replaceAll('*', '.*');
}

/**
 * Converts a source policy's keyless identity (`issuer` or `issuerRegExp`, and `subject` or `subjectRegExp`) to the
 * same fields of a Countersign requirement.
 */
export function cosignIdentity(identity: Fields): Identity {
  const read = (name: 'issuer' | 'subject'): Identity => {
    const key = identity.oneOf([name, `${name}RegExp`]);
    const value = identity.requiredText(key);
    return { [key]: key === name ? value : unanchored(value) };
  };
  return { ...read('issuer'), ...read('subject') };
}

export function notarySigned(roots: string, timestampRoots: string | undefined, conversion: Conversion): Requirements {
  const addFile = (stem: string, pem: string): string =>
    conversion.addFile(stem, 'pem', `${pemBlocks(pem).join('\n')}\n`);
  return [
    {
      type: 'notationSigned',
      caRootsPath: addFile('notary-ca', roots),
      anySubject: true,
      ...(timestampRoots !== undefined && { timestampRootsPath: addFile('notary-tsa', timestampRoots) }),
    },
  ];
}
