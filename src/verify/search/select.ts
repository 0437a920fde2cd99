// Implements `select`, which says which of an image's attestations must pass: any one, the newest, or all. With
// `newest` or `all`, an attestation that could not be fetched or checked might be the failing one, so an error prevents
// an allow.
import { gravest, kindOf, type Undecided, type Verdict } from '../../image/verdict.ts';
import { needsOf, type SignatureRequirement } from '../../policy/requirement.ts';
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
   * Combines the verdicts of the signatures in one repository. `refusals` are 401s and 403s from a referrers API that
   * the registry most likely lacks. Returns undefined if nothing was accepted and nothing failed to load, and leaves it
   * to the calling code to build the denial.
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
    // Ignore outages if any mirror or the origin registry responded. In an air gap the origin is never reachable, and
    // the mirror must decide.
    const responded = verdicts.filter((each) => each.verdict !== 'error' || kindOf(each) !== 'outage');
    return anyOf(...(responded.length > 0 ? responded : verdicts));
  },
  acrossSignatures(verdicts) {
    const error = gravest(verdicts.filter((each) => each.verdict === 'error'));
    const allows = verdicts.filter((each) => each.verdict === 'allow');
    return allows.length > 0 ? { ...mergeAllows(allows), incomplete: error } : error;
  },
};

/** For `select: newest` and `select: all`: the search never ends early, since any attestation could decide. */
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
  return needsOf(requirement).everyAttestation ?? 'any';
}

/**
 * Combines verdicts as `selection` says: any one must pass, the newest, or all. Each verdict is for one attestation, or
 * is the combined verdict of a repository or manifest. Only attestations by trusted signers count.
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
  // An error means that some attestation was not read. Deny anyway if that one could not overturn the denial: under
  // `all`, or if the failing attestation has no verified time, since it then counts however new the others are.
  if (denial && (!error || selection === 'all' || undated.includes(denial))) return denial;
  if (error) return error;
  if (deciding.length === 0) return anyOf(...verdicts);
  return { ...mergeAllows(deciding.filter((each) => each.verdict === 'allow')), attestation: { witnessedAt: newest } };
}
