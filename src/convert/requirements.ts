// The requirements that policy-controller and Kyverno have in common.
import { compilePattern } from '../policy/expressions/pattern.ts';
import { isPredicateOfType } from '../signature/predicate.ts';
import { InputError } from '../support/errors.ts';
import { quote } from '../support/text.ts';
import type { Conversion } from './conversion.ts';
import type { Requirements } from './draft.ts';
import type { Fields } from './fields.ts';
import { pemBlocks } from './keys.ts';
import type { WrittenRequirement } from '../policy/schema/policy.ts';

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
  const hasOtherSpellings =
    isPredicateOfType(`${predicateType}/v1`, predicateType) ||
    /cosign\.sigstore\.dev\/attestation\/|cyclonedx\.org\/schema$/.test(predicateType);
  const exactType = hasOtherSpellings ? [{ expression: `statement.predicateType == ${celText(predicateType)}` }] : [];
  const all = [...exactType, ...conditions];
  return [{ type: 'attested', ...signer, predicateType, select, ...(all.length > 0 && { conditions: all }) }];
}

export function celText(text: string): string {
  return /^[ -~]*$/.test(text) && !/['\\]/.test(text) ? `'${text}'` : JSON.stringify(text);
}

/** The peers' patterns match anywhere in a name, and Countersign's must match all of it. */
export function unanchored(pattern: string): string {
  // Compiling it alone proves that its brackets close, so that it cannot break out of the group.
  compilePattern(pattern);
  const isWhole = /^\^(?![*?{])[^|]*(?<!\\)\$$/.test(pattern) && !/\(\?|\\Q/.test(pattern);
  return isWhole ? pattern : `(?s:.*)(?:${pattern})(?s:.*)`;
}

/** In Kyverno's wildcards, `*` is any run of characters and `?` is any one. */
export function wildcardPattern(wildcard: string): string {
  const escaped = wildcard.replace(/[\\^$.+()[\]{}|]/g, '\\$&');
  return `(?s)${escaped.replaceAll('?', '.').replaceAll('*', '.*')}`;
}

/** One of cosign's identities. */
export function cosignIdentity(identity: Fields): Identity {
  const read = (name: 'issuer' | 'subject'): Identity => {
    const [exact, pattern] = [identity.text(name), identity.text(`${name}RegExp`)];
    if (exact !== undefined && pattern === undefined) return { [name]: exact };
    if (exact === undefined && pattern !== undefined) return { [`${name}RegExp`]: unanchored(pattern) };
    throw identity.untranslatable(`expected exactly one of ${name} and ${name}RegExp`);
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
