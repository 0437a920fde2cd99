// Lists everyone who signed an image, for reports. Verification stops at the first good signature, and which one that is
// depends on timing. This search decides nothing, so a slow or failing store here cannot change a verdict.
import { within } from '../../concurrency/timing.ts';
import { type SignerRecord, uniqueSigners } from '../../image/assurance.ts';
import { runnableEntries } from '../../image/platform.ts';
import { type Reference, referencesOf } from '../../image/reference.ts';
import type { Verdict } from '../../image/verdict.ts';
import type { Policy } from '../../policy/policy.ts';
import { flatten, isSignatureRequirement, needsOf, type SignatureRequirement } from '../../policy/requirement.ts';
import { findScopeOfDigest } from '../../policy/scopes.ts';
import type { ImageNode } from '../../registry/image-tree.ts';
import { callerOf, type Query } from '../query.ts';
import { openTarget, type Target, type Tools } from '../target.ts';
import { checkSignatures } from './signatures.ts';

export interface Signers {
  /** Those whose signature or attestation the policy accepts. */
  readonly trusted: readonly SignerRecord[];
  /** Those whose signature is genuine but does not count, as after `signedBefore` or by a revoked key. */
  readonly others: readonly SignerRecord[];
  /** False if some signature may have been missed, because a store failed or was slow. */
  readonly isComplete: boolean;
}

export interface SignerSearch {
  readonly reference: Reference;
  /** Unset to resolve the tag. */
  readonly digest: string | undefined;
  /**
   * Set for the search for one signer, which also reads every platform image. It holds requirements that the policy does
   * not have, to recognise a key that the policy does not name.
   */
  readonly extra: readonly SignatureRequirement[] | undefined;
}

const LONGEST_SEARCH_MS = 10_000;

/** Searches every store for the signatures that the image's policy scope, or `extra`, can verify. Never rejects. */
export async function findEverySigner(query: Query, search: SignerSearch, tools: Tools): Promise<Signers> {
  const trusted: SignerRecord[] = [];
  const others: SignerRecord[] = [];
  // `repo:tag@digest` can pass under either name, and a GPG signature may cover only one of them.
  const searches = referencesOf(search.reference).map(async (reference) => {
    const own = signatureRequirements(query.policy, reference, search.digest);
    const requirements = [...own, ...(search.extra ?? []).flatMap((each) => lookingWhere(own, each))];
    if (requirements.length === 0) return true;
    const onSignature = (requirement: SignatureRequirement, verdict: Verdict): void => {
      if (verdict.verdict === 'allow') (own.includes(requirement) ? trusted : others).push(...verdict.signedBy);
      if (verdict.verdict === 'deny' && verdict.refusedSigner) others.push(verdict.refusedSigner);
    };
    const { digest } = search;
    const found =
      digest === undefined ? await tools.registry.locate(await callerOf(query, reference), reference) : { digest };
    const target = await openTarget(query, reference, found, { ...tools, explain: false, onSignature });
    return searchManifest(target, requirements, target.tree.root, search.extra !== undefined);
  });
  const results = Promise.all(searches.map((each) => each.catch(() => false)));
  const finished = await within(results, Math.min(query.timeoutMs ?? Infinity, LONGEST_SEARCH_MS), () => [false]);
  return {
    trusted: uniqueSigners(trusted),
    others: uniqueSigners(others.filter((signer) => !trusted.some(({ id }) => id === signer.id))),
    isComplete: finished.every(Boolean),
  };
}

function signatureRequirements({ scopes }: Policy, reference: Reference, digest = ''): SignatureRequirement[] {
  return flatten(findScopeOfDigest(scopes, reference, digest).requirements).filter(isSignatureRequirement);
}

/**
 * Returns `extra`, and copies of it that look where the policy's `own` requirements do: in their `signatureRepository`,
 * and at their types of attestation.
 */
function lookingWhere(own: readonly SignatureRequirement[], extra: SignatureRequirement): SignatureRequirement[] {
  if (extra.type !== 'cosignSigned') return [extra];
  const copies = own.flatMap((requirement): SignatureRequirement[] => {
    const { signatureRepository } = needsOf(requirement);
    if (requirement.type !== 'attested') return signatureRepository ? [{ ...extra, signatureRepository }] : [];
    const unconditional = { conditions: [], readsClock: false, select: 'any' } as const;
    const { predicateType, signedManifests } = requirement;
    return [{ ...extra, ...unconditional, type: 'attested', predicateType, signedManifests, signatureRepository }];
  });
  return [extra, ...copies];
}

/**
 * Searches one manifest, and then its platform images: for every requirement if `isThorough`, and otherwise for those
 * that its own signatures do not meet. Returns true if every store was read.
 */
async function searchManifest(
  target: Target,
  requirements: readonly SignatureRequirement[],
  node: ImageNode,
  isThorough: boolean,
): Promise<boolean> {
  const verdicts = await Promise.all(requirements.map((each) => checkSignatures(target, each, node, true)));
  const isComplete = verdicts.every(
    (each) => each.verdict === 'deny' || (each.verdict === 'allow' && !each.incomplete),
  );
  const remaining = requirements.filter((_, index) => isThorough || verdicts[index]?.verdict === 'deny');
  if (remaining.length === 0 || !node.mayBeIndex) return isComplete;
  // Ask with HEAD first, because Docker Hub counts the GET of a manifest as a pull.
  if ((await target.repository.resolve(node.digest)).isSingleImage) return isComplete;
  const images = runnableEntries((await target.tree.entriesOf(node)) ?? [], target.query.policy.platforms);
  const nested = await Promise.all(images.map((image) => searchManifest(target, remaining, image, isThorough)));
  return isComplete && nested.every(Boolean);
}
