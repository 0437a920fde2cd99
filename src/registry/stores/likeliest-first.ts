// Chooses which entries of a list of signatures to download, and in which order. An image that is scanned every night
// gathers hundreds of attestations, and its one signature must not be lost among them.
//
// The labels that this goes by are not signed. They decide only what is looked at, and never what is accepted.
import type { SignatureFormat } from '../../image/stored-signature.ts';
import { pastLimit } from '../../image/verdict.ts';
import { type LimitName, LIMITS } from '../../support/limits.ts';
import type { Descriptor } from '../manifest.ts';
import type { Search } from './search.ts';

export const BUNDLE_PREFIX = 'application/vnd.dev.sigstore.bundle';
const COSIGN_SIGNATURE = 'application/vnd.dev.cosign.artifact.sig.v1+json';
const NOTATION_SIGNATURE = 'application/vnd.cncf.notary.signature';
export const IN_TOTO_TYPE_LABEL = 'in-toto.io/predicate-type';
/** Where a sigstore bundle's entry, a layer of cosign's `.att` tag and a BuildKit statement name their predicate type. */
const PREDICATE_TYPE_LABELS = ['dev.sigstore.bundle.predicateType', 'predicateType', IN_TOTO_TYPE_LABEL];
/** How many entries are tried where trying all would be in vain, or past the limit. */
const A_FEW = 32;

const RANK = { wanted: 0, mayBeWanted: 1, unknown: 2, anotherType: 3 };

/**
 * Runs `open` on the entries, the likeliest first and otherwise in the order given. If more than the limit allows may be
 * what the search wants, it opens only a few, and then throws unless the search is over.
 */
export async function openLikeliestFirst(
  entries: readonly Descriptor[],
  search: Search,
  { limit, what }: { readonly limit: LimitName; readonly what: string },
  open: (entry: Descriptor) => Promise<void>,
): Promise<void> {
  const ranked = entries.map((entry) => ({ entry, rank: rankOf(entry, search) })).sort((a, b) => a.rank - b.rank);
  const sorted = ranked.map(({ entry }) => entry);
  const candidates = ranked.filter(({ rank }) => rank !== RANK.anotherType).length;
  if (candidates > LIMITS[limit]) {
    // A signature is often older than the scans, so try both ends of the likeliest.
    const likeliest = ranked.filter(({ rank }) => rank === ranked[0]?.rank).map(({ entry }) => entry);
    const chosen = new Set([...sorted.slice(0, A_FEW), ...likeliest.slice(-A_FEW)]);
    // If these do not settle it, the limit is the cause to report, and not the trouble with one of them.
    await search.each([...chosen], (entry) => open(entry).catch(() => undefined));
    if (search.isOver()) return;
    throw pastLimit(limit, what);
  }
  // A label may be wrong, so the other types are opened too. Only past the limit are most of them passed over.
  const needsAll = sorted.length <= LIMITS[limit];
  await search.each(needsAll ? sorted : sorted.slice(0, Math.min(candidates + A_FEW, LIMITS[limit])), open);
}

/** Returns the first few entries that are labelled as just what the search wants. */
export function labelledAsWanted(entries: readonly Descriptor[], search: Search): Descriptor[] {
  return entries.filter((entry) => rankOf(entry, search) === RANK.wanted).slice(0, A_FEW);
}

function rankOf({ artifactType, annotations }: Descriptor, search: Search): number {
  const wants = (format: SignatureFormat): boolean => search.formats.includes(format);
  const predicateType = PREDICATE_TYPE_LABELS.map((label) => annotations[label]).find(Boolean);
  if (predicateType !== undefined) return search.wantsPredicate(predicateType) ? RANK.wanted : RANK.anotherType;
  if (artifactType === COSIGN_SIGNATURE) return wants('cosign') ? RANK.wanted : RANK.unknown;
  if (artifactType === NOTATION_SIGNATURE) return wants('notation-jws') ? RANK.wanted : RANK.anotherType;
  // Older cosign gives its bundles a wrong artifactType, so no other type rules an entry out.
  return artifactType.startsWith(BUNDLE_PREFIX) || artifactType === '' ? RANK.mayBeWanted : RANK.unknown;
}
