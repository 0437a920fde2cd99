import { listSome, plural, printable } from '../../support/text.ts';
import { wrap } from '../../support/wrap.ts';
import type { ImageReport } from '../../verify/report.ts';
import { notVerified } from '../coverage.ts';
import type { Fix } from '../fixes/fixes.ts';
import { foldCommand, foldPolicy, foldYaml } from './fold.ts';
import type { AuditReport, ContainerReport, WorkloadReport } from '../report.ts';
import {
  conclusionOf,
  describeCoverage,
  endOf,
  exceptionIntro,
  extentOf,
  gainOf,
  imagesOf,
  incompleteNoticeOf,
  LEADING_FIXES,
  nameOf,
  reasonsOf,
  scopesIntro,
  shortenDigests,
  sizeOf,
  tallyOf,
  termsOf,
  workloadsByFix,
} from './wording.ts';

export interface Terminal {
  readonly width: number;
  readonly paint: (verdict: ImageReport['verdict'], text: string) => string;
}

/** How many signers, exceptions and namespaces the terminal lists. */
const LEADING_ROWS = 10;

/**
 * Renders the report for a terminal: the conclusion and coverage, the top fixes, every image that is not allowed, the
 * signers and the exceptions. If there are fixes, the headline is repeated at the end, because the start of a long report scrolls out of view.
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
      wrap(`${paintedHeadline} ${printable(detail, Infinity)}`, width),
      report.workloads.length > 0 && prose(`Coverage: ${describeCoverage(report.coverage)}.`, width),
      prose(`Cluster ${report.cluster.name}. ${extentOf(report)}`, width),
      gap && prose(gap, width),
    ],
    signedLines(report, terminal),
    ...report.fixes
      .slice(0, LEADING_FIXES)
      .flatMap((fix) => fixParagraphs(fix, blocked.get(fix.number) ?? [], terminal)),
    [more > 0 && prose(`For all ${report.fixes.length} fixes, use --output html or --output json.`, width)],
    failureLines(report, terminal),
    ...coverageParagraphs(report, width),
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
    ...fix.scopes.flatMap(({ policy, yaml }) => [[prose(scopesIntro(policy), width, 2)], [foldPolicy(yaml, width)]]),
    ...fix.exceptions.flatMap((exception) => [
      [prose(exceptionIntro(exception, fix), width, 2)],
      [foldYaml(exception.yaml, width)],
    ]),
  ];
}

/** For `--signed-by`: lists each image that the signer signed, with its digest in full, and the workloads that use it. */
function signedLines({ signedBy, workloads }: AuditReport, { width }: Terminal): string[] {
  const uses = workloads.flatMap((workload) =>
    workload.images.flatMap((image) => {
      const signer = [...image.signers, ...image.otherSigners].find(({ id }) => signedBy?.ids.includes(id));
      return signer ? { workload, image, signer } : [];
    }),
  );
  const nameOfBuild = ({ image, digest }: ImageReport): string =>
    digest === null || image.includes('@') ? image : `${image}@${digest}`;
  return [...Map.groupBy(uses, ({ image }) => nameOfBuild(image))].flatMap(([build, same]) => [
    wrap(printable(build, 400), width, 2),
    prose(same[0]?.signer.signedAt ? `signed at ${same[0].signer.signedAt}` : 'signed at no verified time', width, 2),
    ...same.map(({ workload, image }) => userLine(workload, image, width)),
  ]);
}

function coverageParagraphs({ coverage, signers, exceptions }: AuditReport, width: number): string[][] {
  const section = (title: string, rows: readonly string[][]): string[] => {
    const more = rows.length - LEADING_ROWS;
    const rest = more > 0 ? [prose(`and ${more} more, in --output html or --output json`, width, 2)] : [];
    return rows.length === 0 ? [] : [title, ...rows.slice(0, LEADING_ROWS).flat(), ...rest];
  };
  const gaps = coverage.namespaces
    .filter((counts) => notVerified(counts) > 0)
    .sort((a, b) => notVerified(b) - notVerified(a));
  return [
    section(
      'Namespaces that are not fully verified:',
      gaps.map((counts) => [prose(`${counts.namespace}: ${describeCoverage(counts)}`, width, 2)]),
    ),
    section(
      'Signers:',
      signers.map(({ id, name, workloads }) => [
        // Not through `prose`, which would shorten the ID that --signed-by needs in full.
        wrap(`  ${printable(id)}`, width, 2),
        prose(`${name}; ${plural(workloads.length, 'workload')}: ${listSome(workloads)}`, width, 4),
      ]),
    ),
    section(
      'Exceptions:',
      exceptions.map((each) => [prose(`${imagesOf(each)}, ${endOf(each)}`, width, 2), prose(termsOf(each), width, 4)]),
    ),
  ];
}

function userLine(
  { namespace, kind, name }: WorkloadReport,
  { container, when }: ContainerReport,
  width: number,
): string {
  return wrap(`  - ${printable(`${namespace}/${kind}/${name} (${container}: ${when.join(', ')})`)}`, width, 4);
}

/** Lists each distinct failure once, followed by the workloads that it affects. */
function failureLines({ workloads }: AuditReport, { width, paint }: Terminal): string[] {
  const uses = workloads.flatMap((workload) =>
    workload.images.filter(({ verdict }) => verdict !== 'allow').map((image) => ({ workload, image })),
  );
  const lines = uses.length > 0 ? ['Images that are not allowed:'] : [];
  for (const same of Map.groupBy(uses, ({ image }) => image.message).values()) {
    const { image, verdict, code, reason, policy } = (same[0] as (typeof same)[number]).image;
    lines.push(
      '',
      wrap(`${printable(shortenDigests(image), 300)}  ${paint(verdict, verdict)} (${code ?? ''})`, width, 2),
      prose(`${reason}${policy === null ? '' : ` (policy ${policy})`}`, width, 2),
      ...same.map((each) => userLine(each.workload, each.image, width)),
    );
  }
  return [lines.join('\n')];
}
