// Converts the attestors of a `verifyImages` entry. Every attestor set must pass. A set passes if `count` of its
// entries do, which by default is all of them.
import type { Conversion } from '../conversion.ts';
import { allOf, anyOf, atLeast, REJECT, type Requirements } from '../draft.ts';
import { Fields } from '../fields.ts';
import { warnOfRepeatedSigners } from '../repeated-signers.ts';
import { type Attestation, attestedBy, notarySigned, signedBy } from '../requirements.ts';
import { convertConditions } from './conditions.ts';
import { type Inherited, signersOf } from './signers.ts';

interface Context extends Inherited {
  readonly isNotary: boolean;
  /** Set if the attestors sign an attestation instead of the image. */
  readonly attestation?: Attestation;
}

export function convertAttestors(entry: Fields, conversion: Conversion): Requirements {
  const type = entry.choice('type', ['Cosign', 'SigstoreBundle', 'Notary']);
  const context: Context = {
    isNotary: type === 'Notary',
    isBundle: type === 'SigstoreBundle',
    annotations: entry.textMap('annotations'),
    repository: entry.text('repository'),
  };
  refuseVariables(entry, ['attestors', 'annotations', 'repository', 'key', 'issuer', 'subject', 'roots']);
  const signatures = [...entry.objects('attestors'), ...legacyAttestorSet(entry)].map((set) =>
    convertSet(set, context, conversion),
  );
  if (context.isNotary) entry.refuse('attestations', "Notary's attestations are not in-toto statements");
  const attestations = entry.objects('attestations').flatMap((each) => {
    refuseVariables(each, ['attestors', 'type', 'predicateType']);
    each.ignore('name');
    const oldType = each.text('predicateType');
    const predicateType = each.text('type') ?? oldType ?? each.requiredText('type');
    const attestation = { predicateType, select: 'all', conditions: convertConditions(each) } as const;
    const sets = each.objects('attestors');
    if (sets.length === 0) throw each.untranslatable('an attestation needs a signer', 'attestors');
    return sets.map((set) => convertSet(set, { ...context, attestation }, conversion));
  });
  if (context.isBundle && signatures.length > 0)
    conversion.warn(
      entry.placeOf('attestors'),
      'Kyverno takes any bundle for a signature, and the result takes no attestation for one',
    );
  // In Kyverno, a `verifyImages` entry that is `required` but names no signer may pass or fail by whether other rules
  // have verified the image. A Countersign policy cannot express that.
  if (signatures.length + attestations.length === 0 && entry.flag('required') !== false)
    throw entry.untranslatable('it names no signer; if it only demands a digest, set required: false');
  return allOf([...signatures, ...attestations]);
}

function refuseVariables(holder: Fields, keys: readonly string[]): void {
  const key = keys.find((each) => JSON.stringify(holder.value[each] ?? '').includes('{{'));
  if (key !== undefined)
    throw holder.untranslatable("a variable is translated only if the rule's context gives its value", key);
}

/** Returns an attestor set for the legacy syntax, which names one signer directly in the `verifyImages` entry. */
function legacyAttestorSet(entry: Fields): Fields[] {
  const key = entry.text('key');
  const issuer = entry.text('issuer');
  const subject = entry.text('subject');
  const roots = entry.text('roots');
  const additionalExtensions = entry.textMap('additionalExtensions');
  const isKeyless = [issuer, subject, roots, ...Object.keys(additionalExtensions)].some(Boolean);
  if (key === undefined && !isKeyless) return [];
  const signer = {
    ...(key !== undefined && { keys: { publicKeys: key } }),
    ...(isKeyless && { keyless: { issuer, subject, roots, additionalExtensions } }),
  };
  return [new Fields({ entries: [signer] }, entry.place)];
}

function convertSet(set: Fields, context: Context, conversion: Conversion): Requirements {
  const parts = set
    .parts('entries')
    .flatMap(
      (entry) => conversion.attempt(entry.place, () => convertWholeEntry(entry, context, conversion)) ?? [REJECT],
    );
  const count = set.raw('count') ?? 0;
  if (typeof count !== 'number' || !Number.isInteger(count) || count < 0 || count > parts.length)
    throw set.untranslatable(`expected a number from 1 to ${parts.length}`, 'count');
  if (parts.length === 0) throw set.untranslatable('there are none', 'entries');
  warnOfRepeatedSigners(parts, count, set.placeOf('count'), conversion);
  return atLeast(count || parts.length, parts);
}

function convertWholeEntry(entry: Fields, context: Context, conversion: Conversion): Requirements[] {
  const parts = convertEntry(entry, context, conversion);
  entry.finish();
  return parts;
}

/**
 * Converts one entry of a Kyverno attestor set to requirements. An entry with several keys gives one result for each
 * key, because each counts separately toward the set's `count`, the number of entries that must pass.
 */
function convertEntry(entry: Fields, context: Context, conversion: Conversion): Requirements[] {
  const { attestation, isNotary } = context;
  if (entry.oneOf(['keys', 'certificates', 'keyless', 'attestor']) === 'attestor') {
    const nested = entry.section('attestor');
    if (attestation) throw nested.untranslatable('under an attestation, a nested attestor names no signer');
    entry.choice('signatureAlgorithm', ['sha256']);
    return [convertSet(nested, context, conversion)];
  }
  if (isNotary) return [notaryEntry(entry, context, conversion)];
  const signersByKey = signersOf(entry, context, conversion);
  if (!attestation) return signersByKey.map((alternatives) => anyOf(alternatives.map(signedBy)));
  // For an attestation, Kyverno does not split a list of keys, and uses only the first.
  if (signersByKey.length > 1) conversion.warn(entry.place, 'only the first of its keys counts, as in Kyverno');
  return [anyOf((signersByKey[0] ?? []).map((signer) => attestedBy(signer, attestation)))];
}

function notaryEntry(entry: Fields, { annotations, repository }: Context, conversion: Conversion): Requirements {
  if (Object.keys(annotations).length > 0 || repository !== undefined)
    throw entry.untranslatable('annotations and repository are not translated for Notary');
  entry.choice('signatureAlgorithm', ['sha256']);
  const certificates = entry.section('certificates');
  const roots = ['cert', 'certChain'].map((key) => certificates.text(key) ?? '');
  return notarySigned(roots.join('\n'), undefined, conversion);
}
