import { listSome, printable } from '../../support/text.ts';
import { wrap } from '../../support/wrap.ts';
import type { ImageReport } from '../../verify/report.ts';
import type { Fix } from '../fixes/fixes.ts';
import { foldCommand, foldYaml } from './fold.ts';
import type { AuditReport, WorkloadReport } from '../report.ts';
import {
  conclusionOf,
  coverageOf,
  exceptionIntro,
  gainOf,
  incompleteNoticeOf,
  LEADING_FIXES,
  nameOf,
  reasonsOf,
  shortenDigests,
  sizeOf,
  tallyOf,
  workloadsByFix,
} from './wording.ts';

export interface Terminal {
  readonly width: number;
  readonly paint: (verdict: ImageReport['verdict'], text: string) => string;
}

/**
 * Renders the report for a terminal: the conclusion, the top fixes, and every image that is not allowed. If there are
 * fixes, the headline is repeated at the end, because the start of a long report scrolls out of view.
 */
export function renderText(report: AuditReport, terminal: Terminal): string {
  const { width, paint } = terminal;
  const { verdict, headline, detail } = conclusionOf(report);
  const paintedHeadline = paint(verdict, `${headline}.`);
  const gap = incompleteNoticeOf(report);
  const blocked = workloadsByFix(report);
  const more = report.fixes.length - LEADING_FIXES;
  const paragraphs = [
    [
      wrap(`${paintedHeadline} ${detail}`, width),
      prose(`Cluster ${report.cluster.name}. ${coverageOf(report)}`, width),
      gap && prose(gap, width),
    ],
    ...report.fixes
      .slice(0, LEADING_FIXES)
      .flatMap((fix) => fixParagraphs(fix, blocked.get(fix.number) ?? [], terminal)),
    [more > 0 && prose(`For all ${report.fixes.length} fixes, use --output html or --output json.`, width)],
    failureLines(report, terminal),
    [
      prose(`${sizeOf(report)}:`, width),
      prose(`${tallyOf(report)}.`, width),
      report.fixes.length > 0 && wrap(paintedHeadline, width),
    ],
  ];
  const texts = paragraphs.map((lines) => lines.filter(Boolean).join('\n'));
  return `${texts.filter(Boolean).join('\n\n')}\n`;
}

/** Wraps text, shortens digests and escapes control characters, so that untrusted names cannot inject ANSI codes. */
function prose(text: string, width: number, indent = 0): string {
  return wrap(' '.repeat(indent) + printable(shortenDigests(text), Infinity), width, indent);
}

/** Returns the paragraphs for one fix. Commands and YAML are not indented, so that they can be pasted unchanged. */
function fixParagraphs(fix: Fix, workloads: readonly WorkloadReport[], { width, paint }: Terminal): string[][] {
  const number = paint(fix.verdict, `Fix ${fix.number}.`);
  return [
    [
      wrap(`${number} ${printable(shortenDigests(fix.title))} (${gainOf(fix)})`, width, 2),
      prose(`Needed by ${listSome(workloads.map(nameOf))}.`, width, 2),
      prose(reasonsOf(fix), width, 2),
      prose(fix.notes.join(' '), width, 2),
    ],
    fix.commands.map((command) => foldCommand(command, width)),
    ...fix.exceptions.flatMap((exception) => [
      [prose(exceptionIntro(exception, fix), width, 2)],
      [foldYaml(exception.yaml, width)],
    ]),
  ];
}

/** Lists each distinct failure once, followed by the workloads that it affects. */
function failureLines({ workloads }: AuditReport, { width, paint }: Terminal): string[] {
  const uses = workloads.flatMap((workload) =>
    workload.images.filter(({ verdict }) => verdict !== 'allow').map((image) => ({ workload, image })),
  );
  const lines = uses.length > 0 ? ['Images that are not allowed:'] : [];
  for (const same of Map.groupBy(uses, ({ image }) => image.message).values()) {
    const { image, verdict, code, reason, policy } = (same[0] as (typeof same)[number]).image;
    const users = same.map(
      ({ workload: { namespace, kind, name }, image: { container, when } }) =>
        `${namespace}/${kind}/${name} (${container}: ${when.join(', ')})`,
    );
    lines.push(
      '',
      wrap(`${printable(shortenDigests(image), 300)}  ${paint(verdict, verdict)} (${code ?? ''})`, width, 2),
      prose(`${reason}${policy === null ? '' : ` (policy ${policy})`}`, width, 2),
      ...users.map((user) => wrap(`  - ${printable(user)}`, width, 4)),
    );
  }
  return [lines.join('\n')];
}
