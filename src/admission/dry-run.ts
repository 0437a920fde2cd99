// Flux applies nothing until every object has passed a dry run. A Deployment that comes with its own pull Secret would
// then never be applied, since its dry run cannot log in to the registry yet.
import type { Keychain } from '../logins/keychain.ts';
import { listSome } from '../support/text.ts';
import type { Finding } from '../verify/finding.ts';
import { effectOf } from './response.ts';
import { type AdmissionRequest, isForPod } from './wire.ts';

/**
 * Turns the refusals of a template's dry run into warnings, if all of them are `unauthorized` and its pull Secret or
 * ServiceAccount does not exist yet. Nothing is stored by a dry run, and the real request is judged in full.
 */
export async function postponeForAbsentLogins(
  request: AdmissionRequest,
  findings: readonly Finding[],
  keychain: () => Promise<Keychain>,
): Promise<readonly Finding[]> {
  if (!request.dryRun || isForPod(request)) return findings;
  const refusals = findings.filter((finding) => effectOf(finding) === 'enforce');
  if (refusals.length === 0 || refusals.some(({ code }) => code !== 'unauthorized')) return findings;
  const { absent = [] } = await keychain();
  if (absent.length === 0) return findings;
  const remedy = `This dry run passes unverified, because ${listSome(absent)} may be created with it. The real request is checked`;
  return findings.map((finding) =>
    finding.verdict === 'error' && refusals.includes(finding) ? { ...finding, remedy, isPostponed: true } : finding,
  );
}
