// Implements `select`, which says which of an image's attestations must pass: any one, the newest, or all. With
// `newest` or `all`, an attestation that could not be fetched or checked might be the failing one, so an error prevents
// an allow.
import { gravest, kindOf, type Undecided, type Verdict } from '../../image/verdict.ts';
import type { SignatureRequirement } from '../../policy/requirement.ts';
import type { Attested } from '../../policy/requirements/attested.ts';
import { anyOf, mergeAllows } from '../combine.ts';

/** How the search for one requirement's signatures ends, and how its verdicts are combined. */
export interface Selector {
  /** True if this verdict makes it needless to look at more signatures. */
  endsSearch(verdict: Verdict): boolean;
  /** Combines the verdicts of an index and of an image inside it. */
  acrossManifests(verdicts: readonly Verdict[]): Verdict;
  /** Combines the verdicts of a signature repository and its mirrors. */
  acrossMirrors(verdicts: readonly Verdict[]): Verdict;
  /**
   * Combines the verdicts of the signatures in one repository. `refusals` are from stores that refused access, which most
   * likely do not exist. Returns undefined if the caller should explain why no signature was accepted.
   */
  acrossSignatures(verdicts: readonly Verdict[], refusals: readonly Undecided[]): Verdict | undefined;
}

export function selectorFor(requirement: SignatureRequirement): Selector {
  const selection = selectionOf(requirement);
  return selection === 'any' ? FIRST_VALID : everyAttestation(selection);
}

/** For signatures, and for attestations with `select: any`: one valid signature is enough. */
const FIRST_VALID: Selector = {
  endsSearch: ({ verdict }) => verdict === 'allow',
  acrossManifests: (verdicts) => anyOf(...verdicts),
  acrossMirrors(verdicts) {
    // Ignore outages if some endpoint responded. In an air gap the origin is never reachable, and the mirror must decide.
    const responded = verdicts.filter((each) => each.verdict !== 'error' || kindOf(each) !== 'outage');
    return anyOf(...(responded.length > 0 ? responded : verdicts));
  },
  acrossSignatures(verdicts) {
    const error = gravest(verdicts.filter((each) => each.verdict === 'error'));
    const allows = verdicts.filter((each) => each.verdict === 'allow');
    return allows.length > 0 ? { ...mergeAllows(allows), incomplete: error } : error;
  },
};

/** For `select: newest` and `select: all`: every store must be read to its end. */
function everyAttestation(selection: 'newest' | 'all'): Selector {
  return {
    endsSearch: () => false,
    acrossManifests: (verdicts) => select(selection, verdicts),
    acrossMirrors: (verdicts) => select(selection, verdicts),
    acrossSignatures(verdicts, refusals) {
      const hasTrusted = verdicts.some(({ attestation }) => attestation);
      if (hasTrusted) return select(selection, [...verdicts, ...refusals]);
      return gravest(verdicts.filter((each) => each.verdict === 'error'));
    },
  };
}

export function selectionOf(requirement: SignatureRequirement): Attested['select'] {
  return requirement.type === 'attested' ? requirement.select : 'any';
}

/**
 * Combines the verdicts of single attestations, or of whole repositories or manifests. Only trusted signers'
 * attestations count.
 */
export function select(selection: Attested['select'], verdicts: readonly Verdict[]): Verdict {
  if (selection === 'any') return anyOf(...verdicts);
  const error = gravest(verdicts.filter((each) => each.verdict === 'error'));
  const trusted = verdicts.filter(({ attestation }) => attestation);
  const timeOf = ({ attestation }: Verdict): number | undefined => attestation?.witnessedAt;
  const times = trusted.flatMap((each) => timeOf(each) ?? []);
  const newest = times.length > 0 ? Math.max(...times) : undefined;
  // An attestation with no verified time might be the newest, so it must pass too.
  const undated = trusted.filter((each) => timeOf(each) === undefined);
  const dated = trusted.filter(
    (each) => timeOf(each) !== undefined && (selection === 'all' || timeOf(each) === newest),
  );
  const deciding = [...undated, ...dated];

  const denial = deciding.find((each) => each.verdict === 'deny');
  // Despite an error, deny if no missing attestation could overturn it: with `all`, or if the failing one is undated.
  if (denial && (!error || selection === 'all' || undated.includes(denial))) return denial;
  if (error) return error;
  if (deciding.length === 0) return anyOf(...verdicts);
  return { ...mergeAllows(deciding.filter((each) => each.verdict === 'allow')), attestation: { witnessedAt: newest } };
}
