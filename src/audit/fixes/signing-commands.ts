// Builds the commands that give an image the signatures which the policy requires of it. Keys are left to shell
// variables, written as ${NAME:?} so that the shell stops if one is unset: with an empty --key, cosign would sign
// keyless and in public.
import { type Reference, spellOut } from '../../image/reference.ts';
import { isReferenceRule, needsNoRegistry, type Requirement, type RequirementOf } from '../../policy/requirement.ts';
import { signatureRepositoryFor } from '../../policy/requirements/signature-repository.ts';
import { timeLimitsOf } from '../../policy/requirements/signing-time.ts';
import { shellWord } from './shell.ts';

export interface Signing {
  readonly commands: readonly string[];
  /** What the user must know before running the commands. */
  readonly notes: readonly string[];
  /** The types of the requirements that the commands may leave unmet. */
  readonly unmet: readonly string[];
}

/** A workload's image reference, with the digest that it resolved to. */
export type Build = Reference & { readonly digest: string };

export function signingFor(requirements: readonly Requirement[], build: Build): Signing {
  const parts = requirements.map((requirement) => signingForOne(requirement, build));
  return {
    commands: parts.flatMap(({ commands }) => commands),
    notes: parts.flatMap(({ notes }) => notes),
    unmet: parts.flatMap(({ unmet }) => unmet),
  };
}

function signingForOne(requirement: Requirement, build: Build): Signing {
  // A requirement on the image's name alone needs no command, because it already passed. Otherwise the image would have
  // been denied before any signature check.
  if (isReferenceRule(requirement) || needsNoRegistry(requirement)) return { commands: [], notes: [], unmet: [] };
  switch (requirement.type) {
    case 'cosignSigned':
    case 'attested':
      return withCosign(requirement, build);
    case 'signedBy':
    case 'sigstoreSigned':
      return withSkopeo(requirement, build);
    case 'notationSigned':
      return withNotation(requirement, build);
    case 'allOf':
      return signingFor(requirement.of, build);
    case 'anyOf': {
      const choices = requirement.of.map((each) => signingForOne(each, build));
      return choices.find(({ commands, unmet }) => commands.length > 0 && unmet.length === 0) ?? noCommand(requirement);
    }
    default:
      return noCommand(requirement);
  }
}

function noCommand({ type }: Requirement): Signing {
  return { commands: [], notes: [], unmet: [type] };
}

/** notation stores a signature beside the image that it signs, so it must sign the copy in the `signatureRepository`. */
function withNotation(requirement: RequirementOf<'notationSigned'>, build: Build): Signing {
  const place = signatureRepositoryFor(requirement.signatureRepository ?? build, build);
  if (!place) return noCommand(requirement);
  return {
    commands: [`notation sign --key "\${NOTATION_KEY:?}" ${shellWord(byDigest({ ...build, ...place }))}`],
    notes: ['Set NOTATION_KEY to the name of a key that the policy trusts.'],
    unmet: [],
  };
}

function withCosign(requirement: RequirementOf<'cosignSigned' | 'attested'>, build: Build): Signing {
  const { certificate, ca, signatureRepository, annotations } = requirement;
  const isAttestation = requirement.type === 'attested';
  // No signature that is made now can meet a cut-off in the past, so do not send anyone back to that key.
  const isCutOff = (requirement.signedBefore ?? Infinity) <= Date.now();
  if (ca || isCutOff || (isAttestation && Object.keys(annotations).length > 0)) return noCommand(requirement);
  const place = signatureRepository && signatureRepositoryFor(signatureRepository, build);
  const words = [
    place && `COSIGN_REPOSITORY=${shellWord(place.name)}`,
    isAttestation
      ? `cosign attest --type ${shellWord(requirement.predicateType)} --predicate "\${PREDICATE:?}"`
      : 'cosign sign',
    certificate ? '--yes' : '--key "${COSIGN_KEY:?}"',
    ...Object.entries(annotations).map(([name, value]) => `-a ${shellWord(`${name}=${value}`)}`),
    shellWord(byDigest(build)),
  ];
  const unmet = isAttestation && requirement.conditions.length > 0 ? ['the conditions of attested'] : [];
  if (requirement.requireTimestamp) unmet.push('requireTimestamp');
  if (requirement.minAge) unmet.push('minAge');
  return { commands: [words.filter(Boolean).join(' ')], notes: cosignNotes(requirement), unmet };
}

function cosignNotes(requirement: RequirementOf<'cosignSigned' | 'attested'>): string[] {
  const { certificate } = requirement;
  const notes = [
    certificate
      ? 'Run cosign in the CI job whose identity the policy trusts.'
      : 'Set COSIGN_KEY to the file or KMS URI of a key that the policy trusts.',
  ];
  if (!certificate && !requirement.requireTlog && timeLimitsOf(requirement).length === 0)
    notes.push(
      'cosign records this in the public log; add --use-signing-config=false --tlog-upload=false to sign offline.',
    );
  if (requirement.type === 'attested') notes.push('Set PREDICATE to the file that is to be attested.');
  return notes;
}

/**
 * Returns a `skopeo copy` that signs the image by copying it onto its own digest. Copying to the tag would roll the tag
 * back if it has moved since.
 */
function withSkopeo(requirement: RequirementOf<'signedBy' | 'sigstoreSigned'>, build: Build): Signing {
  const isGpg = requirement.type === 'signedBy';
  const signsOwnName = requirement.identity.type.startsWith('match');
  if (!signsOwnName || (!isGpg && requirement.certificate)) return noCommand(requirement);
  const key = isGpg ? '--sign-by "${GPG_KEY:?}"' : '--sign-by-sigstore-private-key "${SIGSTORE_KEY:?}"';
  const identity = shellWord(build.tag === undefined ? byDigest(build) : `${build.name}:${build.tag}`);
  const location = shellWord(`docker://${byDigest(build)}`);
  const note = isGpg
    ? 'Set GPG_KEY to the fingerprint of a key that the policy trusts, and publish the signature at the lookaside.'
    : 'Set SIGSTORE_KEY to the file of a key that the policy trusts. Both skopeo and the policy need use-sigstore-attachments, and skopeo must be built with Sigstore.';
  return {
    commands: [`skopeo copy --all --preserve-digests ${key} --sign-identity ${identity} ${location} ${location}`],
    notes: [note],
    unmet: [],
  };
}

function byDigest(build: Build): string {
  return spellOut({ ...build, tag: undefined });
}
