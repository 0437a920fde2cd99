import type { Terminal } from '../audit/output/text.ts';
import { ENDING_SOON_DAYS } from '../policy/ending-exceptions.ts';
import { listSome, plural, printable } from '../support/text.ts';
import { wrap } from '../support/wrap.ts';
import type { LastAudit, PolicyStatus, Status } from './status.ts';
import type { WebhookStatus } from './webhook.ts';

/** Renders the status for a terminal: the answer first, and then a section for each thing that it rests on. */
export function renderStatus(status: Status, { width, paint }: Terminal): string {
  const { problems, policies, breakGlass, endingExceptions, unread } = status;
  const section = (title: string, rows: readonly string[]): string[] =>
    rows.length === 0
      ? [`${title}: ${unread.includes(title.toLowerCase()) ? 'not known' : 'none'}`]
      : [`${title}:`, ...rows.map((row) => wrap(`  ${printable(row)}`, width, 4))];
  const headline = status.protected
    ? `${paint('allow', 'Protected.')} The webhook is active, and a cluster policy enforces.`
    : `${status.protected === null ? paint('error', 'Not known:') : paint('deny', 'NOT PROTECTED:')} ${printable(problems.join('; '))}.`;
  return [
    wrap(headline, width),
    '',
    ...section('Webhook', describeWebhook(status.webhook)),
    ...section('Policies', policies.map(describePolicy)),
    ...section(
      'Break-glass',
      breakGlass.map(
        ({ image, namespace, until, openedBy, reason }) =>
          `${image} in ${namespace}, until ${until}, by ${openedBy}: ${reason}`,
      ),
    ),
    ...section(
      `Exceptions that end within ${ENDING_SOON_DAYS} days`,
      endingExceptions.map(
        ({ images, until, policy, reason }) =>
          `${listSome(images)}, until ${until}, in ${policy}${reason === null ? '' : `: ${reason}`}`,
      ),
    ),
    ...section('The last audit', describeAudit(status.lastAudit)),
    ...(unread.length > 0 ? ['', wrap(`This user may not read ${unread.join(', ')}.`, width)] : []),
  ].join('\n');
}

function describeWebhook(webhook: WebhookStatus): string[] {
  const { active, name, failurePolicy, readyReplicas, excludedNamespaces, otherFilters } = webhook;
  if (name === null) return [active === null ? 'not known' : 'not found'];
  const facts = [
    active ? 'active' : 'not active',
    readyReplicas === null ? 'no replica could be found' : `${plural(readyReplicas, 'replica')} ready`,
    failurePolicy === 'Ignore' ? 'fails open' : 'fails closed',
    excludedNamespaces.length > 0 && `leaves out ${excludedNamespaces.join(', ')}`,
    otherFilters.length > 0 && `SEES ONLY THE PODS THAT MATCH ${otherFilters.join(' and ')}`,
  ];
  return [`${name}: ${facts.filter(Boolean).join(', ')}`];
}

function describePolicy(policy: PolicyStatus): string {
  const { name, kind, mode, state, version, problem, namespaces, bans, exceptions } = policy;
  const title = `${name} (${policy.isChartDefault ? "the chart's default" : `${kind} policy`})`;
  if (state === 'replaced') return `${title}: not in force, since another policy replaces it`;
  if (problem !== null)
    return `${title}: ${mode}, invalid: ${problem}. A replica that had a good version keeps it until it restarts`;
  const facts = [
    mode,
    state,
    `version ${version ?? ''}`,
    namespaces && `only in ${listSome(namespaces, 5)}`,
    policy.hasNamespaceSelector && 'only where its namespaceSelector matches',
    bans > 0 && plural(bans, 'ban'),
    exceptions > 0 && plural(exceptions, 'exception'),
  ];
  return `${title}: ${facts.filter(Boolean).join(', ')}`;
}

function describeAudit(audit: LastAudit | null): string[] {
  if (!audit) return [];
  const { finishedAt, failed, denied, undecided, coverage } = audit;
  const counts = Object.entries(coverage ?? {}).map(([state, count]) => `${count} ${state}`);
  const lines = [
    failed && "it failed, and its Job's log says why",
    finishedAt !== null &&
      `as of ${finishedAt}, enforcing policies denied what runs in ${plural(denied, 'workload')}, and could not judge ${undecided}`,
    counts.length > 0 && `workloads: ${counts.join(', ')}`,
  ];
  return lines.filter((line) => line !== false);
}
