// How much of the cluster is really verified, by whom, and what is let through.
import { type Assurance, ASSURANCES } from '../image/assurance.ts';
import { type BreakGlass, isOpen } from '../policy/break-glass.ts';
import type { EffectivePolicy } from '../policy/in-force/policy-set.ts';
import { getOrCreate } from '../support/maps.ts';
import type { Finding } from '../verify/finding.ts';
import type { ImageReport } from '../verify/report.ts';
import { findingsOf, type Judged } from './audit.ts';
import type { Workload } from './collect/workloads.ts';

/** Best first. */
export const COVERAGE_STATES = [...ASSURANCES, 'undecided', 'refused'] as const;
export type CoverageState = (typeof COVERAGE_STATES)[number];
/** Counts workloads. Each is in one state, which is that of its worst image. */
export type CoverageTally = Record<CoverageState, number>;

export interface SignerSummary {
  readonly id: string;
  readonly name: string;
  /** Each as `namespace/Kind/name`. */
  readonly workloads: readonly string[];
}

export interface ExceptionSummary {
  readonly kind: 'exception' | 'break-glass';
  /** Null for a break-glass, which is an exception to every policy. */
  readonly policy: string | null;
  readonly images: readonly string[];
  /** Null for every namespace. */
  readonly namespaces: readonly string[] | null;
  /** Null if it has no end. */
  readonly until: string | null;
  readonly reason: string | null;
  readonly openedBy: string | null;
  /** How many workloads have an image that it waives. */
  readonly workloads: number;
}

interface Outcome {
  readonly verdict: ImageReport['verdict'];
  readonly assurance: Assurance | null;
}

export function coverageStateOf({ verdict, assurance }: Outcome): CoverageState {
  if (verdict === 'allow') return assurance ?? 'unchecked';
  return verdict === 'deny' ? 'refused' : 'undecided';
}

export function tallyCoverage(workloads: readonly Outcome[]): CoverageTally {
  const counts = { verified: 0, waived: 0, unchecked: 0, undecided: 0, refused: 0 };
  for (const workload of workloads) counts[coverageStateOf(workload)]++;
  return counts;
}

export function notVerified({ waived, unchecked, undecided, refused }: CoverageTally): number {
  return waived + unchecked + undecided + refused;
}

/** Lists each trusted signer with the workloads that use an image which it signed. The busiest comes first. */
export function summariseSigners(
  workloads: readonly (Omit<Workload, 'images'> & { readonly images: readonly ImageReport[] })[],
): SignerSummary[] {
  const signers = new Map<string, { id: string; name: string; workloads: string[] }>();
  for (const { namespace, kind, name, images } of workloads) {
    const own = new Map(images.flatMap((image) => image.signers).map((signer) => [signer.id, signer]));
    for (const [id, signer] of own)
      getOrCreate(signers, id, () => ({ id, name: signer.name, workloads: [] })).workloads.push(
        `${namespace}/${kind}/${name}`,
      );
  }
  return [...signers.values()].sort((a, b) => b.workloads.length - a.workloads.length || (a.id < b.id ? -1 : 1));
}

/**
 * Lists the open break-glass entries, and the unexpired exceptions of the policies that judged some workload. With
 * `onlyNamespace`, it leaves out those for other namespaces. The one that ends first comes first.
 */
export function summariseExceptions(
  workloads: readonly Workload[],
  judged: Judged,
  breakGlass: readonly BreakGlass[],
  onlyNamespace: string | null,
): ExceptionSummary[] {
  const policies = new Map<string, EffectivePolicy>();
  const counts = new Map<string, number>();
  for (const workload of workloads) {
    const findings = findingsOf(workload, judged);
    for (const { policy } of findings) if (policy.valid) policies.set(policy.name, policy);
    for (const key of new Set(findings.flatMap((finding) => waiverKeyOf(finding) ?? [])))
      counts.set(key, (counts.get(key) ?? 0) + 1);
  }
  const ofPolicies = [...policies.values()].flatMap(({ name, namespace, exceptions }) =>
    exceptions.flatMap(({ scopes, namespaces, until, reason }, index): ExceptionSummary[] => {
      if (until <= Date.now()) return [];
      const where = namespace === undefined ? namespaces : [namespace];
      const summary = {
        kind: 'exception',
        policy: name,
        images: [...scopes],
        namespaces: where ? [...where] : null,
      } as const;
      const end = until === Infinity ? null : new Date(until).toISOString();
      return [
        {
          ...summary,
          until: end,
          reason: reason ?? null,
          openedBy: null,
          workloads: counts.get(`${index} ${name}`) ?? 0,
        },
      ];
    }),
  );
  const opened = breakGlass.filter(isOpen).map(({ name, image, namespace, until, reason, user }): ExceptionSummary => ({
    kind: 'break-glass',
    policy: null,
    images: [image],
    namespaces: [namespace],
    until: new Date(until).toISOString(),
    reason,
    openedBy: user,
    workloads: counts.get(name) ?? 0,
  }));
  const endOf = ({ until }: ExceptionSummary): number => (until === null ? Number.MAX_SAFE_INTEGER : Date.parse(until));
  return [...opened, ...ofPolicies]
    .filter(({ namespaces }) => onlyNamespace === null || (namespaces?.includes(onlyNamespace) ?? true))
    .sort((a, b) => endOf(a) - endOf(b));
}

function waiverKeyOf(finding: Finding): string | undefined {
  const waiver = finding.verdict === 'allow' ? finding.waiver : undefined;
  if (!waiver) return undefined;
  return waiver.kind === 'break-glass' ? waiver.name : `${waiver.index} ${finding.policy.name}`;
}
