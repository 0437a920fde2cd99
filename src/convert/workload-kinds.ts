// A source policy can govern any kind of object, and Countersign governs pods and what makes them.
import { KNOWN_CUSTOM_WORKLOADS } from '../image/custom-workloads.ts';
import { podSpecPath } from '../image/workload.ts';

const BUILT_IN_GROUPS = ['', 'apps', 'batch'];
const BUILT_IN_RESOURCES =
  'pods podtemplates replicationcontrollers deployments replicasets statefulsets daemonsets jobs cronjobs'.split(' ');

export const NO_PODS = 'it matches no pod and nothing that makes pods, so it is left out; keep Kyverno for it';

/** Takes a kind as Kyverno writes it, such as `Pod`, `apps/v1/Deployment` or `Pod/ephemeralcontainers`. */
export function isWorkloadKind(written: string): boolean {
  const parts = written.split('/');
  const kind = parts.findLast((part) => /^[A-Z]/.test(part))?.replace(/\..*/, '');
  if (kind === undefined || /[*?]/.test(kind)) return true;
  if (BUILT_IN_GROUPS.some((group) => podSpecPath(group, kind))) return true;
  // A bare `Service` is Kubernetes' own, and not Knative's.
  return KNOWN_CUSTOM_WORKLOADS.some((each) => each.kind === kind && (kind !== 'Service' || parts[0] === each.group));
}

/** Takes a resource as an admission rule writes it, such as `pods`, `pods/ephemeralcontainers` or `*`. */
export function isWorkloadResource(written: string, groups: readonly string[]): boolean {
  const [resource = ''] = written.split('/');
  if (resource === '*' || BUILT_IN_RESOURCES.includes(resource)) return true;
  return KNOWN_CUSTOM_WORKLOADS.some(({ group, plural }) => plural === resource && groups.includes(group));
}
