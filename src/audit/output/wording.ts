// The sentences that the terminal and the HTML page share.
import { listSome, plural } from '../../support/text.ts';
import type { ImageReport } from '../../verify/report.ts';
import { EXCEPTION_DAYS, type SuggestedException } from '../fixes/exceptions.ts';
import type { Fix } from '../fixes/fixes.ts';
import type { AuditReport, WorkloadReport } from '../report.ts';

/** How many fixes the terminal prints, and the HTML page shows outside its collapsed list. */
export const LEADING_FIXES = 5;

export interface Conclusion {
  readonly verdict: ImageReport['verdict'];
  readonly headline: string;
  readonly detail: string;
}

/** Returns the report's conclusion: whether enforcement can be switched on without refusing a workload. */
export function conclusionOf(report: AuditReport): Conclusion {
  const { deny, error, workloads } = report.summary;
  const outOfAll = (count: number): string => `${count} of ${plural(workloads, 'workload')}`;
  if (deny > 0) {
    const undecided = error > 0 ? `, and ${error} more could not be checked` : '';
    const detail = `${outOfAll(deny)} would be refused${undecided}. ${outlookOf(report)}`;
    return { verdict: 'deny', headline: 'Not ready to enforce', detail };
  }
  if (!report.allowed) {
    const detail =
      error > 0 ? `${outOfAll(error)} could not be checked. ${outlookOf(report)}` : 'Some workloads could not be read.';
    return { verdict: 'error', headline: 'Not known to be ready to enforce', detail };
  }
  const detail = workloads === 0 ? 'No workload was found.' : 'No workload would be refused.';
  return { verdict: 'allow', headline: 'Ready to enforce', detail };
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
export function coverageOf({ cluster, generatedAt, onlyNamespace, excludedNamespaces }: AuditReport): string {
  const sentences = [`Made ${generatedAt.slice(0, 16).replace('T', ' ')} UTC from ${cluster.server}.`];
  if (onlyNamespace !== null) sentences.push(`Only the namespace ${onlyNamespace}.`);
  if (excludedNamespaces.length > 0) sentences.push(`Left out: ${excludedNamespaces.join(', ')}.`);
  return sentences.join(' ');
}

export function incompleteNoticeOf({ unread }: AuditReport): string | undefined {
  return unread.length > 0 ? `Incomplete: this user may not list ${unread.join(', ')}.` : undefined;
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
