// What a draft ends with: how much is verified, and what is left for a person to do.
import type { Workload, WorkloadImage } from '../audit/collect/workloads.ts';
import { type CoverageTally, tallyCoverage } from '../audit/coverage.ts';
import { weakestOf } from '../image/assurance.ts';
import { findListing } from '../publishers/catalogue.ts';
import { getOrCreate } from '../support/maps.ts';
import { compareText } from '../support/text.ts';
import type { Draft } from './draft.ts';
import type { Cause } from './outcome.ts';
import type { OwnKey } from './own-keys.ts';

export interface LeftImage {
  readonly image: string;
  readonly cause: Cause | 'refused';
  readonly reason: string;
  readonly detail: string | null;
}

/** The output of `policy draft --output json`. */
export interface DraftSummary {
  readonly files: readonly string[];
  /** Counts workloads, as the audit will under the draft. */
  readonly coverage: CoverageTally;
  readonly scopes: readonly { readonly scope: string; readonly trust: readonly ('own' | 'catalogue' | 'seen')[] }[];
  /** What a person must confirm before the policy enforces. */
  readonly confirm: readonly { readonly scope: string; readonly signer: string }[];
  readonly unverified: readonly LeftImage[];
  /** Null if the draft adds no exception. */
  readonly exceptionsUntil: string | null;
  /** Verified images that an exception of the given policy still waives. */
  readonly needlessExceptions: readonly string[];
  /** The files of `--key` under which no image verified. */
  readonly unusedKeys: readonly string[];
}

export function summarise(draft: Draft, workloads: readonly Workload[], keys: readonly OwnKey[]): DraftSummary {
  const { files, scopes, outcomes, waived, exceptions } = draft;
  const verifying = [...outcomes.values()].flatMap((outcome) => (outcome.kind === 'verified' ? outcome.trusts : []));
  const usedFiles = verifying.flatMap((trust) => [...trust.files.values()]);
  const usedKeys = keys.filter(({ file }) => usedFiles.includes(file.bytes)).map(({ given }) => given);
  const needless = [...waived].filter((use) => outcomes.get(use)?.kind === 'verified').map(({ image }) => image);
  return {
    files: [...files.keys()].sort(),
    coverage: tallyCoverage(workloads.map(({ images }) => stateOf([...images.values()], draft))),
    scopes: scopes.map(({ name, trusts }) => ({
      scope: name,
      trust: [...new Set(trusts.map(({ origin }) => origin))],
    })),
    confirm: scopes.flatMap(({ name: scope, trusts }) =>
      trusts.flatMap((trust) => {
        const doubt = findListing(scope)?.images.unsigned ? ', although the catalogue lists it as unsigned' : '';
        if (trust.origin === 'seen') return { scope, signer: trust.signer + doubt };
        return trust.origin === 'own' && trust.signedAs
          ? { scope, signer: `${trust.signer}, as ${trust.signedAs}` }
          : [];
      }),
    ),
    unverified: leftImages(draft),
    exceptionsUntil: exceptions[0]?.until ?? null,
    needlessExceptions: [...new Set(needless)].sort(),
    unusedKeys: [...new Set(keys.map(({ given }) => given))].filter((given) => !usedKeys.includes(given)),
  };
}

function stateOf(
  uses: readonly WorkloadImage[],
  { outcomes, waived }: Draft,
): Parameters<typeof tallyCoverage>[0][number] {
  if (uses.some((use) => outcomes.get(use)?.kind === 'refused')) return { verdict: 'deny', assurance: null };
  const assurances = uses.map((use) => {
    const outcome = outcomes.get(use);
    if (outcome?.kind === 'kept') return outcome.assurance;
    return outcome?.kind === 'verified' && !waived.has(use) ? 'verified' : 'waived';
  });
  return { verdict: 'allow', assurance: weakestOf(assurances) ?? 'unchecked' };
}

/** Lists each image once for each reason. A pod's `app:1@sha256:…` and its template's `app:1` count as one image. */
function leftImages({ outcomes }: Draft): LeftImage[] {
  const listed = new Map<string, LeftImage>();
  const sorted = [...outcomes].sort(([a], [b]) => compareText(a.image, b.image));
  for (const [{ image }, outcome] of sorted) {
    if (outcome.kind !== 'left' && outcome.kind !== 'refused') continue;
    const { cause, detail = null } =
      outcome.kind === 'left' ? outcome : ({ cause: 'refused', detail: undefined } as const);
    const withoutPin = image.replace(/(:[^/:@]+)@.*/, '$1');
    getOrCreate(listed, `${withoutPin} ${outcome.reason}`, () => ({ image, cause, reason: outcome.reason, detail }));
  }
  return [...listed.values()];
}
