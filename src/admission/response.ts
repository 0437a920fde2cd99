import type { Assurance } from '../image/assurance.ts';
import type { ImageUse } from '../image/workload.ts';
import type { Mode } from '../policy/policy.ts';
import { LIMITS } from '../support/limits.ts';
import { listSome, plural, quote } from '../support/text.ts';
import { assuranceOf, describeFinding, type Finding, isAdmittedOnError } from '../verify/finding.ts';
import { allowResponse, type AdmissionResponse, fitWarnings, denyResponse } from './wire.ts';

const MAX_LISTED = 50;
const MAX_ANNOTATION_LENGTH = 8192;

/**
 * Returns how one policy's verdict on one image affects the request: 'none' for an allow, and otherwise the policy's
 * mode. If an enforcing policy sets `onError: allow`, an outage warns instead of refusing.
 */
export function effectOf(finding: Finding): Mode | 'none' {
  const { policy } = finding;
  if (finding.verdict === 'allow') return 'none';
  if (finding.isPostponed) return 'warn';
  return isAdmittedOnError(finding, policy) && policy.mode === 'enforce' ? 'warn' : policy.mode;
}

export function toResponse(uid: string, uses: readonly ImageUse[], findings: readonly Finding[]): AdmissionResponse {
  if (findings.every(needsNoRemark)) return allowResponse(uid);
  const messages = (effect: Mode): string[] =>
    findings.filter((finding) => effectOf(finding) === effect).map((finding) => describeUses(finding, uses));
  const enforced = messages('enforce');
  const warned = messages('warn');
  const audited = messages('audit');
  const remarks = (describe: (finding: Finding) => string | undefined): string[] => [
    ...new Set(findings.flatMap((finding) => describe(finding) ?? [])),
  ];
  const stale = remarks(describeFallback);
  const breakGlass = remarks(describeBreakGlass);
  const bans = remarks(describeWarning);
  const annotations = Object.entries({ warn: warned, audit: audited, stale, 'break-glass': breakGlass, bans })
    .filter(([, { length }]) => length > 0)
    .map(([key, list]): [string, string] => [key, list.join(' ').slice(0, MAX_ANNOTATION_LENGTH).toWellFormed()]);
  return {
    ...(enforced.length > 0 ? denyResponse(uid, listSome(enforced, LIMITS.imagesPerPod, '\n')) : allowResponse(uid)),
    warnings: fitWarnings([...breakGlass, ...warned, ...stale, ...bans]),
    auditAnnotations: annotations.length > 0 ? Object.fromEntries(annotations) : undefined,
  };
}

/**
 * Returns the assurance of each distinct image of an admitted request. A policy that only records or warns does not
 * lower it. An image that no policy allowed, or that `onError` admitted, is `unchecked`.
 */
export function assurancesOf(uses: readonly ImageUse[], findings: readonly Finding[]): Assurance[] {
  return [...new Set(uses.map(({ image }) => image))].map((image) => {
    const counts = (each: Finding): boolean => each.verdict === 'allow' || each.policy.mode === 'enforce';
    return assuranceOf(findings.filter((each) => each.image === image && counts(each))) ?? 'unchecked';
  });
}

/** Returns the name of the break-glass that admitted the image, if one did. */
export function breakGlassOf(finding: Finding): string | undefined {
  return finding.verdict === 'allow' && finding.waiver?.kind === 'break-glass' ? finding.waiver.name : undefined;
}

function needsNoRemark(finding: Finding): boolean {
  const { verdict, staleSince, warning } = finding;
  return (
    verdict === 'allow' && staleSince === undefined && warning === undefined && breakGlassOf(finding) === undefined
  );
}

function describeBreakGlass(finding: Finding): string | undefined {
  return breakGlassOf(finding) === undefined ? undefined : `image ${quote(finding.image)}: ${finding.reason}`;
}

function describeWarning({ image, policy, warning }: Finding): string | undefined {
  return warning === undefined || policy.mode === 'audit' ? undefined : `image ${quote(image)}: ${warning}`;
}

function describeFallback(finding: Finding): string | undefined {
  if (finding.verdict !== 'allow' || finding.staleSince === undefined || finding.policy.mode === 'audit')
    return undefined;
  return `image ${quote(finding.image)}: its registry cannot confirm it now, so a verification from ${describeAge(Date.now() - finding.staleSince)} ago stands in`;
}

function describeAge(ms: number): string {
  const seconds = Math.max(0, Math.round(ms / 1000));
  if (seconds < 120) return plural(seconds, 'second');
  return seconds < 7200 ? plural(Math.round(seconds / 60), 'minute') : plural(Math.round(seconds / 3600), 'hour');
}

function describeUses(finding: Finding, uses: readonly ImageUse[]): string {
  const { image } = finding;
  const users = uses.filter((use) => use.image === image).map(({ role, name }) => `${role} ${quote(name)}`);
  return `${listSome(users, MAX_LISTED)}, image ${quote(image)}: ${describeFinding(finding)}`;
}
