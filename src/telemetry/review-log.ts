import type { Review } from '../admission/admission.ts';
import { LIMITS } from '../support/limits.ts';
import type { Log } from '../support/log.ts';

/** Logs one line for a review. It holds names and verdicts, and no other content of the object. */
export function logReview(log: Log, { route, request, response, findings, loss }: Review, milliseconds: number): void {
  const { uid, operation, kind, namespace, name, user, dryRun } = request;
  if (loss && !dryRun) log.warn({ ...loss, user, uid }, 'a user stops a cluster policy from enforcing');
  const images = worthLogging(findings).map(fieldsOf);
  const problem = findings.length === 0 ? response.status?.message : undefined;
  const pinned = response.patch === undefined ? undefined : true;
  const ms = Math.round(milliseconds * 100) / 100;
  log.info(
    {
      route,
      uid,
      operation,
      kind,
      namespace,
      name,
      user,
      dryRun,
      allowed: response.allowed,
      pinned,
      ms,
      images,
      problem,
    },
    'decision',
  );
}

/** A namespace's own policies can give thousands of findings for one pod, which would crowd the others out of the log. */
function worthLogging(findings: Review['findings']): Review['findings'] {
  if (findings.length <= LIMITS.imagesPerPod) return findings;
  const { own = [], cluster = [] } = Object.groupBy(findings, ({ policy }) => (policy.namespace ? 'own' : 'cluster'));
  const refusalsFirst = own.sort((a, b) => Number(a.verdict === 'allow') - Number(b.verdict === 'allow'));
  return [...cluster, ...refusalsFirst.slice(0, LIMITS.imagesPerPod)];
}

function fieldsOf(finding: Review['findings'][number]): object {
  const { image, policy, verdict, code, digest, seenDigest, reason, warning, staleSince } = finding;
  const allow = finding.verdict === 'allow' ? finding : undefined;
  return {
    image: image.length > 600 ? image.slice(0, 600) : image,
    digest: digest ?? seenDigest,
    policy: policy.name,
    policyVersion: policy.valid ? policy.version : undefined,
    mode: policy.mode,
    verdict,
    code,
    assurance: allow?.assurance,
    signers: allow?.assurance === 'verified' ? allow.signedBy.map(({ id }) => id) : undefined,
    reason,
    warning,
    staleSince: staleSince && new Date(staleSince).toISOString(),
  };
}
