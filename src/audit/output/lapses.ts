// A lapse is a running pod whose image an enforcing policy denies. Lapses are only reported: nothing is evicted.
import type { KubeApi } from '../../cluster/api.ts';
import { raiseWarning } from '../../cluster/events.ts';
import { forEachLimited } from '../../concurrency/timing.ts';
import { messageOf } from '../../support/errors.ts';
import { quote } from '../../support/text.ts';
import type { AuditReport, ContainerReport, WorkloadReport } from '../report.ts';

const EVENTS_AT_ONCE = 8;

function runningWith(verdict: ContainerReport['verdict'], { images }: WorkloadReport): ContainerReport[] {
  return images.filter((image) => image.verdict === verdict && image.mode === 'enforce' && image.when.includes('now'));
}

export function countLapses({ workloads }: AuditReport): { lapsed: number; undecided: number } {
  const count = (verdict: ContainerReport['verdict']): number =>
    workloads.filter((each) => runningWith(verdict, each).length > 0).length;
  return { lapsed: count('deny'), undecided: count('error') };
}

/**
 * Raises a Kubernetes Event on each workload that is running an image which an enforcing policy denies. Tries every
 * workload, and then throws the first failure, if any.
 */
export async function raiseLapses(api: KubeApi, { workloads, generatedAt }: AuditReport): Promise<void> {
  const failures: unknown[] = [];
  await forEachLimited(workloads, EVENTS_AT_ONCE, async (workload) => {
    const { apiVersion, kind, namespace, name, uid } = workload;
    const denied = runningWith('deny', workload).map(
      ({ container, message }) => `container ${quote(container)}, ${message}`,
    );
    if (denied.length === 0) return;
    const message = `It runs on, but a new pod with this image would be refused: ${denied.join(' ')}`;
    const warning = {
      about: { apiVersion, kind, namespace, name, uid },
      reason: 'ImageNoLongerTrusted',
      message,
      occasion: generatedAt,
    };
    await raiseWarning(api, warning).catch((error: unknown) => {
      if (!/is being terminated|not found/.test(messageOf(error))) failures.push(error);
    });
  });
  if (failures.length > 0) throw failures[0];
}
