// The custom resources that hold a pod template, and are judged as a Deployment is. The chart's templates have the same
// list, for the webhook's rules and the audit's permissions, and a test keeps the two equal.
import { InputError } from '../support/errors.ts';
import { quote } from '../support/text.ts';
import { podSpecPath } from './workload.ts';

export interface CustomWorkload {
  readonly group: string;
  readonly version: string;
  readonly kind: string;
  /** The resource's name in the API, such as `rollouts`. */
  readonly plural: string;
  /** The path to the pod template, which holds the pod spec under `spec`. */
  readonly templatePath: readonly string[];
}

const SYNTAX = /^([a-z0-9-]+(?:\.[a-z0-9-]+)+)\/([a-z0-9]+)\/([A-Z]\w*)\/([a-z0-9-]+)=([\w-]+(?:\.[\w-]+)*)$/;

/** Parses `GROUP/VERSION/KIND/RESOURCE=PATH`, or throws an `InputError`. */
export function parseCustomWorkload(text: string): CustomWorkload {
  const [, group, version = '', kind = '', plural = '', path = ''] = SYNTAX.exec(text) ?? [];
  if (group === undefined)
    throw new InputError(
      `${quote(text)} is not a custom workload; write one like example.com/v1/App/apps=spec.template`,
    );
  return { group, version, kind, plural, templatePath: path.split('.') };
}

export const KNOWN_CUSTOM_WORKLOADS: readonly CustomWorkload[] = [
  'argoproj.io/v1alpha1/Rollout/rollouts=spec.template',
  'serving.knative.dev/v1/Service/services=spec.template',
  'apps.openshift.io/v1/DeploymentConfig/deploymentconfigs=spec.template',
  'keda.sh/v1alpha1/ScaledJob/scaledjobs=spec.jobTargetRef.template',
  'apps.kruise.io/v1alpha1/CloneSet/clonesets=spec.template',
].map(parseCustomWorkload);

/** Returns the known kinds together with those that `--custom-workload` gives. A given kind replaces a known one. */
export function customWorkloadsWith(given: readonly string[] = []): CustomWorkload[] {
  const all = [...KNOWN_CUSTOM_WORKLOADS, ...given.map(parseCustomWorkload)];
  return [...new Map(all.map((each) => [`${each.group}/${each.kind}`, each])).values()];
}

/** Like `podSpecPath`, for custom workloads too. */
export function anyPodSpecPath(
  { group, kind }: Pick<CustomWorkload, 'group' | 'kind'>,
  custom: readonly CustomWorkload[] = KNOWN_CUSTOM_WORKLOADS,
): readonly string[] | undefined {
  const builtIn = podSpecPath(group, kind);
  if (builtIn) return builtIn;
  const found = custom.find((each) => each.group === group && each.kind === kind);
  return found && [...found.templatePath, 'spec'];
}
