import type { Review } from '../admission/admission.ts';
import type { Log } from '../support/log.ts';

/** Logs one line for a review. It holds names and verdicts, and no other content of the object. */
export function logReview(log: Log, { route, request, response, findings }: Review, milliseconds: number): void {
  const { uid, operation, kind, namespace, name, user, dryRun } = request;
  const images = findings.map(({ image, policy, verdict, code, digest, reason, staleSince }) => ({
    image: image.length > 600 ? image.slice(0, 600) : image,
    digest,
    policy: policy.name,
    mode: policy.mode,
    verdict,
    code,
    reason,
    staleSince: staleSince && new Date(staleSince).toISOString(),
  }));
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
