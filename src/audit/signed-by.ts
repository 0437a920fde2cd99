// Narrows an audit to what one signer signed, for `audit --signed-by`.
import type { NamedSigner } from '../policy/keys/named-signer.ts';
import type { Finding } from '../verify/finding.ts';
import { findingsOf, type Judged } from './audit.ts';
import type { Workload } from './collect/workloads.ts';

export interface SignedByFilter {
  readonly ids: readonly string[];
  /** True if the signer was named by its ID. It is then recognised only where a policy names it. */
  readonly byId: boolean;
  /** How many of the workloads that are left out have an image whose signatures could not all be read. */
  readonly unsearched: number;
}

/** Keeps the workloads with an image that the signer signed or attested, whether or not the policy accepts that. */
export function filterBySigner(
  all: readonly Workload[],
  judged: Judged,
  { ids, requirements }: NamedSigner,
): { workloads: Workload[]; signedBy: SignedByFilter } {
  const { signed = [], others = [] } = Object.groupBy(all, (workload) =>
    findingsOf(workload, judged).some((finding) => idsOf(finding).some((id) => ids.includes(id))) ? 'signed' : 'others',
  );
  const wasSearched = ({ everySigner }: Finding): boolean =>
    everySigner?.every(({ isComplete }) => isComplete) ?? false;
  // A workload has no findings if no policy applies to its namespace. Its registry is then never asked.
  const unsearched = others
    .map((workload) => findingsOf(workload, judged))
    .filter((each) => each.length === 0 || !each.every(wasSearched)).length;
  return { workloads: signed, signedBy: { ids, byId: requirements.length === 0, unsearched } };
}

function idsOf(finding: Finding): string[] {
  const found = (finding.everySigner ?? []).flatMap(({ trusted, others }) => [...trusted, ...others]);
  return [...(finding.verdict === 'allow' ? finding.signedBy : []), ...found].map(({ id }) => id);
}
