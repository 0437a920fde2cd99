// The sentences that the terminal and the HTML page share.
import { listSome, plural } from '../../support/text.ts';
import type { ImageReport } from '../../verify/report.ts';
import { COVERAGE_STATES, type CoverageTally, type ExceptionSummary } from '../coverage.ts';
import { EXCEPTION_DAYS, type SuggestedException } from '../fixes/exceptions.ts';
import type { Fix } from '../fixes/fixes.ts';
import type { AuditReport, WorkloadReport } from '../report.ts';
import type { SignedByFilter } from '../signed-by.ts';

/** How many fixes the terminal prints, and the HTML page shows outside its collapsed list. */
export const LEADING_FIXES = 5;

const READINESS_HEADLINES = {
  deny: 'Not ready to enforce',
  error: 'Not known to be ready to enforce',
  allow: 'Ready to enforce',
};
const ENFORCING_HEADLINES = {
  deny: 'Enforcing, and some workloads fail',
  error: 'Enforcing, and not everything could be checked',
  allow: 'Enforcing, and every workload passes',
};

export interface Conclusion {
  readonly verdict: ImageReport['verdict'];
  readonly headline: string;
  readonly detail: string;
}

/**
 * Returns the report's conclusion: whether enforcement can be switched on without refusing a workload, or, if it is on,
 * whether it refuses any.
 */
export function conclusionOf(report: AuditReport): Conclusion {
  if (report.signedBy) return signedByConclusion(report, report.signedBy);
  const { deny, error, workloads } = report.summary;
  const headlines = report.enforcing ? ENFORCING_HEADLINES : READINESS_HEADLINES;
  const outOfAll = (count: number): string => `${count} of ${plural(workloads, 'workload')}`;
  if (deny > 0) {
    const undecided = error > 0 ? `, and ${error} more could not be checked` : '';
    const detail = `${outOfAll(deny)} would be refused${trialNoteOf(report)}${undecided}. ${outlookOf(report)}`;
    return { verdict: 'deny', headline: headlines.deny, detail };
  }
  if (!report.allowed) {
    const detail =
      error > 0 ? `${outOfAll(error)} could not be checked. ${outlookOf(report)}` : 'Some workloads could not be read.';
    return { verdict: 'error', headline: headlines.error, detail };
  }
  const detail = workloads === 0 ? 'No workload was found.' : 'No workload would be refused.';
  return { verdict: 'allow', headline: headlines.allow, detail };
}

/** In a cluster that enforces, says how many of the refusals are only those of a policy that warns or audits. */
function trialNoteOf({ enforcing, workloads }: AuditReport): string {
  const isEnforced = ({ verdict, mode }: ImageReport): boolean => verdict === 'deny' && mode === 'enforce';
  const count = workloads.filter(({ verdict, images }) => verdict === 'deny' && !images.some(isEnforced)).length;
  return enforcing && count > 0 ? ` (${count} only by a policy that does not enforce yet)` : '';
}

function signedByConclusion(report: AuditReport, { ids, byId, unsearched }: SignedByFilter): Conclusion {
  const { workloads, deny } = report.summary;
  const found =
    workloads === 0
      ? 'No workload was found to use'
      : `${plural(workloads, 'workload')} use${workloads === 1 ? 's' : ''}`;
  const sentences = [
    `The signer is ${listSome(ids, 3, ' or ')}.`,
    deny > 0 && `The policy refuses ${deny} of them.`,
    unsearched > 0 && `${plural(unsearched, 'other workload')} could not be searched in full, and may use one too.`,
    byId && "An ID is recognised only where a policy names that signer; a key's file is recognised elsewhere too.",
  ];
  const verdict = deny > 0 ? 'deny' : report.allowed && unsearched === 0 ? 'allow' : 'error';
  return { verdict, headline: `${found} an image of this signer`, detail: sentences.filter(Boolean).join(' ') };
}

function outlookOf({ fixes, summary }: AuditReport): string {
  const blocked = summary.deny + summary.error;
  const leading = fixes.slice(0, LEADING_FIXES);
  const freed = leading.reduce((sum, { frees }) => sum + frees, 0);
  if (fixes.length > leading.length)
    return `The first ${leading.length} of ${fixes.length} fixes free ${freed} of these ${blocked}.`;
  return `${fixes.length === 1 ? 'One fix frees' : `${fixes.length} fixes free`} ${blocked === 1 ? 'it' : 'them all'}.`;
}

export function tallyOf({ summary: { allow, deny, error } }: AuditReport): string {
  return `${allow} allowed, ${deny} denied, ${error} undecided`;
}

export function sizeOf({ summary: { workloads, pods, images } }: AuditReport): string {
  return `${plural(workloads, 'workload')} (${plural(pods, 'pod')}, ${plural(images, 'image')})`;
}

/** Says when the audit ran, against which cluster, and which namespaces it covered. */
export function extentOf({ cluster, generatedAt, onlyNamespace, excludedNamespaces }: AuditReport): string {
  const sentences = [`Made ${toMinute(generatedAt)} from ${cluster.server}.`];
  if (onlyNamespace !== null) sentences.push(`Only the namespace ${onlyNamespace}.`);
  if (excludedNamespaces.length > 0) sentences.push(`Left out: ${excludedNamespaces.join(', ')}.`);
  return sentences.join(' ');
}

export function incompleteNoticeOf({ unread, images }: AuditReport): string | undefined {
  const unbanned = new Set(images.filter(({ warnings }) => warnings.length > 0).map(({ image }) => image));
  const sentences = [
    unread.length > 0 && `Incomplete: this user may not list ${unread.join(', ')}.`,
    unbanned.size > 0 && `Bans could not be checked for ${shortenDigests(listSome([...unbanned]))}.`,
  ];
  return sentences.filter(Boolean).join(' ') || undefined;
}

/** Such as `3 verified, 1 refused`. States with no workload are left out. */
export function describeCoverage(counts: CoverageTally): string {
  return COVERAGE_STATES.flatMap((state) => (counts[state] > 0 ? `${counts[state]} ${state}` : [])).join(', ');
}

export function endOf({ until }: ExceptionSummary): string {
  return until === null ? 'no end' : `until ${toMinute(until)}`;
}

export function imagesOf({ images }: ExceptionSummary): string {
  return shortenDigests(listSome(images.map((image) => image || 'every image')));
}

/** Says where an exception applies, whose it is, how much it waives and why. */
export function termsOf({ policy, namespaces, workloads, reason, openedBy }: ExceptionSummary): string {
  const owner = policy === null ? `break-glass by ${openedBy ?? ''}` : `policy ${policy}`;
  const where = namespaces === null ? 'every namespace' : listSome(namespaces);
  return `waives ${plural(workloads, 'workload')}; for ${where}; ${owner}${reason === null ? '' : `: ${reason}`}`;
}

function toMinute(time: string): string {
  return `${time.slice(0, 16).replace('T', ' ')} UTC`;
}

export function gainOf({ frees, blocks }: Fix): string {
  if (frees === 0) return `needed by ${plural(blocks, 'workload')}, with later fixes`;
  return `frees ${plural(frees, 'workload')}${blocks > frees ? `, and ${blocks - frees} more with later fixes` : ''}`;
}

export function reasonsOf({ reasons }: Fix): string {
  return `${shortenDigests(listSome(reasons, 2, '; '))}.`;
}

export function exceptionIntro({ policy }: SuggestedException, { commands }: Fix): string {
  const start = commands.length > 0 ? 'Or, to' : 'To';
  return `${start} allow it for ${EXCEPTION_DAYS} days, merge this into the countersign.yaml of policy ${policy}:`;
}

export function scopesIntro(policy: string): string {
  return `Merge this into the policy.yaml of policy ${policy}:`;
}

export function nameOf({ namespace, name }: WorkloadReport): string {
  return `${namespace}/${name}`;
}

/** Maps each fix's number to the workloads that need that fix. */
export function workloadsByFix({ workloads }: AuditReport): Map<number, WorkloadReport[]> {
  const needs = workloads.flatMap((workload) => workload.fixes.map((number) => ({ number, workload })));
  const grouped = Map.groupBy(needs, ({ number }) => number);
  return new Map([...grouped].map(([number, own]) => [number, own.map(({ workload }) => workload)]));
}

/** Cuts digests to 12 hex digits for display. Do not use it on commands or YAML that the user will paste. */
export function shortenDigests(text: string): string {
  return text.replace(/(sha\d{3}:[0-9a-f]{12})[0-9a-f]{52,}/g, '$1…');
}
