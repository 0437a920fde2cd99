// The requirements that policy-controller and Kyverno have in common.
import { compilePattern } from '../policy/expressions/pattern.ts';
import type { WrittenRequirement } from '../policy/schema/policy.ts';
import { hasOtherSpellings } from '../signature/predicate.ts';
import { InputError } from '../support/errors.ts';
import { quote } from '../support/text.ts';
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
  // Countersign takes other versions and older spellings of some types, and the peers do not.
  const exactType = hasOtherSpellings(predicateType)
    ? [{ expression: `statement.predicateType == ${celText(predicateType)}` }]
    : [];
  const all = [...exactType, ...conditions];
  return [{ type: 'attested', ...signer, predicateType, select, ...(all.length > 0 && { conditions: all }) }];
}

export function celText(text: string): string {
  const isPrintableAscii = /^[ -~]*$/.test(text);
  return isPrintableAscii && !text.includes("'") && !text.includes('\\') ? `'${text}'` : JSON.stringify(text);
}

/** The peers' patterns match anywhere in a name, and Countersign's must match all of it. */
export function unanchored(pattern: string): string {
  // Compiling it alone proves that its brackets close, so that it cannot break out of the group.
  compilePattern(pattern);
  return matchesWholeNames(pattern) ? pattern : `(?s:.*)(?:${pattern})(?s:.*)`;
}

/** Such a pattern reads better unwrapped. A mistake here could only narrow it. */
function matchesWholeNames(pattern: string): boolean {
  if (pattern === '.*' || pattern === '.+') return true;
  // Each of these could free the pattern of an anchor, as in `^a|b$`.
  const loosensAnchors = ['|', '(?', '\\Q', '\\$', '^*', '^?', '^{'].some((each) => pattern.includes(each));
  return pattern.startsWith('^') && pattern.endsWith('$') && !loosensAnchors;
}

/** In Kyverno's wildcards, `*` is any run of characters and `?` is any one. */
export function wildcardPattern(wildcard: string): string {
  const escaped = wildcard.replace(/[\\^$.+()[\]{}|]/g, '\\$&');
  return escaped.replaceAll('?', '.').replaceAll('*', '.*');
}

/** One of cosign's identities. */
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
