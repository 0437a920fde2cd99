// Finds out whether the API server sends pods to Countersign, and whether a replica is there to answer.
import { isForbidden, type KubeApi, resourcePath } from '../cluster/api.ts';
import type { WebhookConfiguration } from '../cluster/objects.ts';
import { configurationPath, VALIDATING } from '../cluster/webhooks/configurations.ts';
import { dig, digList, digString } from '../parse/values.ts';
import { NAME_LABEL } from '../policy/policy.ts';

export interface WebhookStatus {
  /** Null if this user may not read the webhook's configuration. */
  readonly active: boolean | null;
  /** Why it is not active. */
  readonly problem: string | null;
  /** The name of the ValidatingWebhookConfiguration. */
  readonly name: string | null;
  readonly failurePolicy: string | null;
  /** Null if no endpoints of its Service could be read. */
  readonly readyReplicas: number | null;
  readonly excludedNamespaces: readonly string[];
  /** The selectors and conditions that the chart does not write. Each can keep some pods from being judged. */
  readonly otherFilters: readonly string[];
}

type Webhook = NonNullable<WebhookConfiguration['webhooks']>[number];

const IMAGES_WEBHOOK = 'images.countersign.dev';
const CHART_CONDITIONS = ['starts-an-image', 'is-no-replacement'];
const NOT_FOUND = {
  active: false,
  name: null,
  failurePolicy: null,
  readyReplicas: null,
  excludedNamespaces: [],
  otherFilters: [],
};

export async function readWebhookStatus(api: KubeApi, ownNamespace: string): Promise<WebhookStatus> {
  const found: { name: string; webhook: Webhook; namespace: string }[] = [];
  try {
    await api.list<WebhookConfiguration>(configurationPath(VALIDATING), {}, ({ metadata, webhooks = [] }) => {
      const webhook = webhooks.find(({ name }) => name === IMAGES_WEBHOOK);
      const namespace = digString(webhook, 'clientConfig', 'service', 'namespace') ?? ownNamespace;
      if (webhook) found.push({ name: metadata?.name ?? '', webhook, namespace });
    });
  } catch (error) {
    if (!isForbidden(error)) throw error;
    return { ...NOT_FOUND, active: null, problem: `this user may not list ${VALIDATING}` };
  }
  const own = found.find(({ namespace }) => namespace === ownNamespace);
  if (!own) {
    const hint = found[0] ? `; one is installed in ${found[0].namespace}, so try --own-namespace` : '';
    return { ...NOT_FOUND, problem: `no ValidatingWebhookConfiguration sends pods to ${ownNamespace}${hint}` };
  }
  const { name, webhook } = own;
  const readyReplicas = await countReadyReplicas(api, ownNamespace, webhook);
  const problem = problemOf(webhook, readyReplicas);
  const { failurePolicy = 'Fail' } = webhook;
  return {
    active: problem === null,
    problem,
    name,
    failurePolicy,
    readyReplicas,
    excludedNamespaces: excludedBy(webhook),
    otherFilters: otherFiltersOf(webhook),
  };
}

function problemOf({ rules = [], failurePolicy }: Webhook, readyReplicas: number | null): string | null {
  const meetsPods = rules.some(
    ({ resources = [], operations = ['*'] }) =>
      resources.some((each) => ['pods', '*', '*/*'].includes(each)) &&
      operations.some((each) => ['CREATE', '*'].includes(each)),
  );
  if (!meetsPods) return "it has no rule for new pods, so none is judged; the replicas' logs say why";
  const effect = failurePolicy === 'Ignore' ? 'admitted unchecked' : 'refused';
  if (readyReplicas === 0) return `no replica is ready, so every new pod is ${effect}`;
  return readyReplicas === null && failurePolicy === 'Ignore'
    ? 'it fails open, and no replica is known to be ready'
    : null;
}

async function countReadyReplicas(api: KubeApi, namespace: string, webhook: Webhook): Promise<number | null> {
  const service = digString(webhook, 'clientConfig', 'service', 'name');
  if (service === undefined) return null;
  const slices: unknown[] = [];
  const resource = resourcePath('/apis/discovery.k8s.io/v1', namespace, 'endpointslices');
  await api
    .list(resource, { labelSelector: `kubernetes.io/service-name=${service}` }, (slice) => slices.push(slice))
    .catch((error: unknown) => {
      if (!isForbidden(error)) throw error;
    });
  if (slices.length === 0) return null;
  const ready = slices
    .flatMap((slice) => digList(slice, 'endpoints'))
    .filter((each) => dig(each, 'conditions', 'ready') !== false);
  // With dual-stack networking, each pod is in two slices.
  return new Set(ready.map((each) => digString(each, 'targetRef', 'name') ?? each)).size;
}

function excludedBy({ namespaceSelector }: Webhook): string[] {
  return (namespaceSelector?.matchExpressions ?? []).flatMap(({ key, operator, values = [] }) =>
    key === NAME_LABEL && operator === 'NotIn' ? values : [],
  );
}

function otherFiltersOf({ namespaceSelector = {}, objectSelector = {}, matchConditions = [] }: Webhook): string[] {
  const { matchLabels = {}, matchExpressions = [] } = namespaceSelector;
  const selectsByLabel =
    Object.keys(matchLabels).length > 0 ||
    matchExpressions.some(({ key, operator }) => key !== NAME_LABEL || operator !== 'NotIn');
  const selectsObjects =
    Object.keys(objectSelector.matchLabels ?? {}).length + (objectSelector.matchExpressions?.length ?? 0) > 0;
  return [
    ...(selectsByLabel ? ['a namespaceSelector'] : []),
    ...(selectsObjects ? ['an objectSelector'] : []),
    ...matchConditions.flatMap(({ name }) => (CHART_CONDITIONS.includes(name) ? [] : `the matchCondition ${name}`)),
  ];
}
