// What to tell the user when a registry says that it has no such manifest, or seems to mean that.
import { cloudRegistryOf } from '../image/cloud-hosts.ts';
import type { Endpoint } from '../image/reference.ts';
import { UndecidedError } from '../image/verdict.ts';
import { AccessRefused } from './api.ts';
import type { HttpResponse } from './http/exchange.ts';

/** The specification's own wording, which adds nothing to ours. */
const USUAL_COMPLAINT = /^: "(?:manifest[ _]unknown|name_unknown|not found)"$/i;
const PULL_THROUGH =
  'If it comes through a pull-through cache, the first pull needs ecr:BatchImportUpstreamImage, and ecr:CreateRepository for a new repository';

/** The error for a 404 on an image's manifest, with the registry's own reason. */
export function notFound({ name, host }: Endpoint, tagOrDigest: string, response: HttpResponse): UndecidedError {
  const lacksRepository = /"code"\s*:\s*"NAME_UNKNOWN"/.test(response.body.toString());
  const kind = tagOrDigest.includes(':') ? 'manifest' : 'tag';
  const what = lacksRepository ? `there is no repository ${name}` : `${name} has no ${kind} ${tagOrDigest}`;
  const registry = cloudRegistryOf(host);
  const remedies = [
    lacksRepository
      ? "Check the repository's name, and that the credentials may see it"
      : `Check the name and ${kind === 'tag' ? 'tag' : 'digest'}, and that the image was pushed`,
    ...(registry?.cloud === 'aws' && !registry.isPublic ? [PULL_THROUGH] : []),
  ];
  const complaint = USUAL_COMPLAINT.test(response.complaint) ? '' : response.complaint;
  return new UndecidedError('image-not-found', what + complaint, { remedy: remedies.join('. ') });
}

/**
 * Artifactory answers 403 for a tag that does not exist. On a signature tag that cannot be told from a real refusal, so
 * it stays an error, and the message gives both readings. Any other error is returned as it is.
 */
export function explainForbiddenTag(error: unknown, tagOrDigest: string): unknown {
  if (!(error instanceof AccessRefused && error.wasForbidden) || tagOrDigest.includes(':')) return error;
  return new UndecidedError('unauthorized', `for the signature tag ${tagOrDigest}, ${error.message}`, {
    remedy:
      'Some registries answer 403 for a tag that does not exist, so the image may be unsigned. If it is signed, supply credentials that can read its signatures',
  });
}
