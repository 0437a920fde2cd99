import { plural, printable } from '../support/text.ts';
import type { ImageReport } from '../verify/report.ts';
import type { AuditReport } from './report.ts';

export type Paint = (verdict: ImageReport['verdict'], text: string) => string;

const HEADINGS = ['NAMESPACE', 'WORKLOAD', 'PODS', 'CONTAINER', 'WHEN', 'IMAGE', 'VERDICT'];

export function summaryLine({ summary, excludedNamespaces, unread }: AuditReport): string {
  const { pods, workloads, images, allow, deny, error } = summary;
  const skipped = excludedNamespaces.length > 0 ? ` Left out: ${excludedNamespaces.join(', ')}.` : '';
  const incomplete = unread.length > 0 ? ` Incomplete: this user may not list ${unread.join(', ')}.` : '';
  const counted = `${plural(workloads, 'workload')} (${plural(pods, 'pod')}, ${plural(images, 'image')})`;
  return `${counted}: ${allow} allowed, ${deny} denied, ${error} undecided.${skipped}${incomplete}`;
}

/** A table of every workload, then each distinct failure once, with what to do about it. */
export function renderText(report: AuditReport, paint: Paint): string {
  const rows = report.workloads.flatMap(({ namespace, kind, name, pods, images }) =>
    images.map(({ container, when, image, verdict, code }) => ({
      cells: [namespace, `${kind}/${name}`, String(pods), container, when.join(), image].map((cell) =>
        printable(cell, 300),
      ),
      last: paint(verdict, code === null ? verdict : `${verdict} (${code})`),
    })),
  );
  const table = [{ cells: HEADINGS.slice(0, -1), last: HEADINGS.at(-1) }, ...rows];
  const widths = HEADINGS.map((_, column) =>
    table.reduce((widest, { cells }) => Math.max(widest, cells[column]?.length ?? 0), 0),
  );
  const lines = table.map(({ cells, last }) =>
    [...cells.map((cell, column) => cell.padEnd(widths[column] ?? 0)), last].join('  '),
  );
  const failures = report.images.filter(({ verdict }) => verdict !== 'allow').map(({ message }) => `- ${message}`);
  return `${[rows.length > 0 ? lines.join('\n') : '', failures.join('\n'), summaryLine(report)].filter(Boolean).join('\n\n')}\n`;
}
