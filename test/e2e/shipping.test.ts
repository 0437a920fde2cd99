import { readFileSync } from 'node:fs';
import path from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { KNOWN_CUSTOM_WORKLOADS } from '../../src/image/custom-workloads.ts';
import { toLease } from '../../src/policy/break-glass.ts';
import { DAY, gpgSigner } from '../support/gpg.ts';
import { scoped } from '../support/judge.ts';
import { FakeKubeApi, policyConfigMap } from '../support/kube-api.ts';
import { must, PROJECT, run, scratch } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { sample, startWebhook } from '../support/webhook.ts';
import { chart, renderDeployManifests } from './support/deploy.ts';
import { tool } from './support/tools.ts';

const read = (file) => readFileSync(path.join(PROJECT, file), 'utf8');
const template = (name, values) =>
  run(tool('helm'), ['template', 'countersign', chart(name), '-n', 'countersign', '--set', values]);
const render = async (values) =>
  parseAllDocuments((await template('countersign', values)).stdout).map((document) => document.toJS());
const ofKind = (objects, wanted) => objects.filter((object) => object?.kind === wanted);

test('deploy/ is what the chart renders (npm run generate)', async () => {
  expect(read('deploy/countersign.yaml')).toBe(await renderDeployManifests());
});

test('the charts lint, share their policy template, and carry the version of the package', async () => {
  for (const name of ['countersign', 'countersign-policy']) {
    expect(
      await must(tool('helm'), ['lint', '--strict', chart(name), '--set', 'policy.default[0].type=reject']),
    ).toContain('0 chart(s) failed');
  }
  expect(read('charts/countersign-policy/templates/_policy.tpl')).toBe(
    read('charts/countersign/templates/_policy.tpl'),
  );
  expect(parse(read('charts/countersign/Chart.yaml')).appVersion).toBe(JSON.parse(read('package.json')).version);
});

test('the workflows lint', async () => {
  expect(
    await run(
      tool('actionlint'),
      ['ci', 'publishers', 'release'].map((name) => `.github/workflows/${name}.yml`),
      { cwd: PROJECT },
    ),
  ).toEqual({ status: 0, stdout: '', stderr: '' });
});

test.each([
  ['countersign', 'mode=enforced', 'mode'],
  ['countersign', 'replica=3', 'replica'],
  ['countersign', 'image.digest=latest', 'digest'],
  ['countersign', 'settings.mode=warn', 'settings'],
  ['countersign', 'settings.onErorr=allow', 'onErorr'],
  ['countersign', 'tls.source=secret', 'is required when tls.source is secret'],
  ['countersign', 'tls.source=certManager,tls.validity=30m', 'at least 1h'],
  ['countersign', 'ports.https=443', 'https'],
  ['countersign-policy', 'mode=warn', 'a policy is required'],
])('%s refuses %s', async (name, values, cause) =>
  expect(await template(name, values)).toMatchObject({ status: 1, stderr: expect.stringContaining(cause) }),
);

test('a digest pins the image, pin=false leaves the mutating webhook idle, and cert-manager takes over TLS', async () => {
  const digest = `sha256:${'1'.repeat(64)}`;
  const objects = await render(`image.digest=${digest},pin=false,tls.source=certManager`);
  const { containers, volumes } = ofKind(objects, 'Deployment')[0].spec.template.spec;
  expect(containers[0].image).toMatch(new RegExp(`@${digest}$`));
  const { annotations } = ofKind(objects, 'MutatingWebhookConfiguration')[0].metadata;
  expect(containers[0].args.includes('--pin')).toBe(false);
  expect(JSON.parse(annotations['countersign.dev/rules']).rules).toEqual([]);
  const certificate = ofKind(objects, 'Certificate').find(({ spec }) =>
    spec.dnsNames?.includes('countersign.countersign.svc'),
  );
  expect(volumes.at(-1).secret.secretName).toBe(certificate.spec.secretName);
  expect(ofKind(objects, 'Issuer').map(({ metadata }) => metadata.name)).toContain(certificate.spec.issuerRef.name);
  expect(containers[0].args).toContain('--tls-ca=/run/countersign/tls/ca.crt');
});

test.each([
  ['365d', '8760h'],
  ['1w12h', '180h'],
  ['1.5h', '5400s'],
])('cert-manager gets the validity %s as %s', async (validity, duration) => {
  const [certificate] = ofKind(await render(`tls.source=certManager,tls.validity=${validity}`), 'Certificate');
  expect(certificate.spec.duration).toBe(duration);
});

test('only admitReplacementsWhenDown adds a webhook for pods that fails open, and it starts with no rules', async () => {
  const openForPods = async (values) =>
    ofKind(await render(values), 'ValidatingWebhookConfiguration')[0].webhooks.filter(
      ({ failurePolicy, objectSelector }) => failurePolicy === 'Ignore' && !objectSelector,
    );
  expect(await openForPods('mode=enforce')).toEqual([]);
  const [{ name, rules }] = await openForPods('admitReplacementsWhenDown=true');
  expect(name).toBe('replacements.countersign.dev');
  expect(rules).toBe(undefined);
});

test('by default the chart fits OpenShift, AKS and clusters with Windows nodes', async () => {
  const objects = await render('audit.enabled=true,networkPolicy.enabled=true');
  expect(JSON.stringify(objects)).not.toMatch(/runAsUser|runAsGroup|fsGroup/);
  expect(JSON.stringify(objects).match(/"nodeSelector":\{"kubernetes.io\/os":"linux"\}/g)).toHaveLength(3);
  expect(ofKind(objects, 'NetworkPolicy')[0].spec.egress[0].ports).toEqual(
    [53, 5353].flatMap((port) => ['UDP', 'TCP'].map((protocol) => ({ protocol, port }))),
  );
  for (const kind of ['ValidatingWebhookConfiguration', 'MutatingWebhookConfiguration'])
    expect(ofKind(objects, kind)[0].metadata.annotations['admissions.enforcer/disabled']).toBe('true');
});

test('labels, annotations, volumes and network settings reach the replicas and the audit job', async () => {
  const objects = await render(
    [
      'audit.enabled=true,serviceAccount.annotations.role=serve,audit.serviceAccount.annotations.role=audit',
      'podLabels.team=platform,podLabels.app\\.kubernetes\\.io/name=other,webhookAnnotations.owner=platform',
      'extraVolumes[0].name=plugins,extraVolumeMounts[0].name=plugins,nodeSelector.pool=system',
      'hostNetwork=true,ports.https=10250',
    ].join(),
  );
  const [deployment] = ofKind(objects, 'Deployment');
  for (const { metadata, spec } of [
    deployment.spec.template,
    ofKind(objects, 'CronJob')[0].spec.jobTemplate.spec.template,
  ]) {
    expect(metadata.labels).toMatchObject({ team: 'platform', 'app.kubernetes.io/name': 'countersign' });
    expect(spec.nodeSelector).toEqual({ 'kubernetes.io/os': 'linux', pool: 'system' });
    expect(spec.volumes.at(-1)).toEqual({ name: 'plugins' });
    expect(spec.containers[0].volumeMounts.at(-1)).toEqual({ name: 'plugins' });
  }
  expect(
    ofKind(objects, 'ServiceAccount')
      .map(({ metadata }) => [metadata.name, metadata.annotations.role])
      .sort(),
  ).toEqual([
    ['countersign', 'serve'],
    ['countersign-audit', 'audit'],
  ]);
  expect(ofKind(objects, 'MutatingWebhookConfiguration')[0].metadata.annotations.owner).toBe('platform');
  expect(deployment.spec).toMatchObject({
    strategy: { rollingUpdate: { maxUnavailable: 1 } },
    template: { spec: { hostNetwork: true, dnsPolicy: 'ClusterFirstWithHostNet' } },
  });
  expect(ofKind(await render('dnsPolicy=Default'), 'Deployment')[0].spec.template.spec.dnsPolicy).toBe('Default');
});

test("the cluster's name reaches the audit job as text", async () => {
  const [{ spec }] = ofKind(await render('audit.clusterName=prod: #1'), 'CronJob');
  expect(spec.jobTemplate.spec.template.spec.containers[0].args).toContain('--cluster-name=prod: #1');
});

test('cloud logins reach the replicas and the audit job, and open only their own identity service', async () => {
  const logins =
    'registryCredentials.cloudLogin={*.dkr.ecr.*.amazonaws.com},registryCredentials.providerConfig=/a.yaml,registryCredentials.providerBinDir=/bin';
  const objects = await render(`${logins},audit.enabled=true,networkPolicy.enabled=true`);
  for (const { spec } of [ofKind(objects, 'Deployment')[0], ofKind(objects, 'CronJob')[0].spec.jobTemplate]) {
    expect(spec.template.spec.containers[0].args).toEqual(
      expect.arrayContaining([
        '--cloud-login=*.dkr.ecr.*.amazonaws.com',
        '--credential-provider-config=/a.yaml',
        '--credential-provider-bin-dir=/bin',
      ]),
    );
  }
  const reachable = (rendered) =>
    ofKind(rendered, 'NetworkPolicy')[0].spec.egress.flatMap(({ to = [] }) => to.map(({ ipBlock }) => ipBlock.cidr));
  expect(reachable(objects)).toEqual(['169.254.170.23/32', 'fd00:ec2::23/128']);
  expect(
    reachable(await render('registryCredentials.cloudLogin={*-docker.pkg.dev},networkPolicy.enabled=true')),
  ).toContain('169.254.169.252/32');
  expect(reachable(await render('networkPolicy.enabled=true'))).toEqual([]);
  const forHost = async (host) =>
    reachable(await render(`registryCredentials.cloudLogin={${host}},networkPolicy.enabled=true`));
  for (const host of ['team.azurecr.io', 'team-ecr.azurecr.us']) expect(await forHost(host)).toEqual([]);
  for (const host of ['public.ecr.aws', 'ecr-public.aws.com', '*.dkr-ecr.*.on.aws'])
    expect(await forHost(host)).toHaveLength(2);
});

test("the NetworkPolicy opens Vault's port, unless its rules name their peers", async () => {
  const portsUnder = async (address, more = []) => {
    const values = ['networkPolicy.enabled=true', `extraEnv[0].name=VAULT_ADDR,extraEnv[0].value=${address}`, ...more];
    return ofKind(await render(values.join()), 'NetworkPolicy')[0].spec.egress.flatMap(({ ports = [] }) =>
      ports.map(({ port }) => port),
    );
  };
  expect(await portsUnder('https://vault.example.com:8200/')).toContain(8200);
  expect(await portsUnder('http://vault.vault.svc')).toContain(80);
  const narrow = ['networkPolicy.egress[0].to[0].ipBlock.cidr=10.0.0.0/8'];
  expect(await portsUnder('https://vault.example.com:8200', narrow)).not.toContain(8200);
});

test("podAnnotations reach the audit job, and the ServiceAccount's replace the replicas", async () => {
  const annotationsUnder = async (values) => {
    const objects = await render(values);
    const templates = [ofKind(objects, 'Deployment')[0], ofKind(objects, 'CronJob')[0].spec.jobTemplate];
    return templates.map(({ spec }) => spec.template.metadata.annotations);
  };
  expect(
    await annotationsUnder('podAnnotations.a=both,podAnnotations.sidecar=on,audit.podAnnotations.sidecar=off'),
  ).toEqual([
    { a: 'both', sidecar: 'on' },
    { a: 'both', sidecar: 'off' },
  ]);
  const [before] = await annotationsUnder('serviceAccount.annotations.role=old');
  const [after] = await annotationsUnder('serviceAccount.annotations.role=new');
  expect(after).not.toEqual(before);
});

test('the chart and the command know the same custom workloads', async () => {
  const [{ metadata }] = ofKind(await render('mode=audit'), 'ValidatingWebhookConfiguration');
  const custom = JSON.parse(metadata.annotations['countersign.dev/rules']).rules.filter(
    ({ scope }) => scope === 'Namespaced',
  );
  expect(
    custom.map(({ apiGroups, apiVersions, resources }) => `${apiGroups}/${apiVersions}/${resources}`).sort(),
  ).toEqual(KNOWN_CUSTOM_WORKLOADS.map(({ group, version, plural }) => `${group}/${version}/${plural}`).sort());
});

test('break-glass stays guarded if the other webhooks fail open, and its limit reaches the audit too', async () => {
  const objects = await render('failurePolicy=Ignore,breakGlass.maxDuration=2h');
  const { webhooks } = ofKind(objects, 'ValidatingWebhookConfiguration')[0];
  expect(webhooks.find(({ name }) => name.startsWith('break-glass')).failurePolicy).toBe('Fail');
  expect(JSON.stringify(objects).match(/--break-glass=2h/g)).toHaveLength(2);
});

test('each alert fires on its fault in this namespace, and on nothing else', async () => {
  const { spec } = ofKind(await render('alerts.enabled=true'), 'PrometheusRule')[0];
  // The series, its values while all is well, its values in the fault, and the labels that the alert keeps.
  const signs = {
    CountersignInactive: ['webhook_active{', '1x30', '0x30'],
    CountersignEnforcementLost: ['enforcing_policies{', '0x30', '1x10 0x20'],
    CountersignPolicyStoppedEnforcing: [
      'enforcement_losses_total{cause="mode",',
      '1x30',
      '0x10 1x20',
      { cause: 'mode' },
    ],
    CountersignBreakGlassOpen: [
      'break_glass_info{for_namespace="shop",reason="INC-1",',
      '1x10 stale',
      '1x30',
      { for_namespace: 'shop', reason: 'INC-1' },
    ],
    CountersignBreakGlassActivity: ['break_glass_total{event="used",', '2x30', '0x20 1x10', { event: 'used' }],
    CountersignExceptionEnding: ['exceptions_ending{policy="main",', '0x30', '1x30', { policy: 'main' }],
    CountersignCoverageDropped: ['audit_workloads{coverage="verified",', '9x1500', '9x1000 1x500'],
    CountersignBanChecksFailing: ['ban_checks_failed_total{', '4x30', '0+1x30'],
    CountersignDenialSpike: ['decisions_total{mode="enforce",verdict="deny",', '0+3x30', '0+5x30'],
    CountersignPolicyStale: ['policy_watch_age_seconds{', '15x30', '0+60x30'],
    CountersignPolicyInvalid: ['policies{state="outdated",', '0x30', '1x30', { state: 'outdated' }],
    CountersignTrustLapsed: ['audit_running_workloads{verdict="deny",', '0x30', '2x30'],
    CountersignAuditFailed: ['audit_failed{', '0x30', '1x30'],
    CountersignAuditOverdue: ['audit_age_seconds{', '44000x30', '48000x30'],
    CountersignReceiptsFailing: ['receipt_failures_total{cause="write",', '3x30', '0+1x30', { cause: 'write' }],
    CountersignKeyExpiring: ['key_expiry_seconds{policy="main",', '1300000x30', '1200000x30', { policy: 'main' }],
    CountersignKeyUnread: ['key_refs{state="outdated",', '0x30', '1x30', { state: 'outdated' }],
    CountersignCertificateExpiring: ['certificate_expiry_seconds{', '1300000x30', '1200000x30'],
  };
  const series = (name, namespace, values) => ({ series: `countersign_${name}namespace="${namespace}"}`, values });
  const filledIn = (text, labels) => text.replace(/\{\{ \$labels\.(\w+) \}\}/g, (_, name) => labels[name]);
  const scenario = (faulty) => ({
    interval: '1m',
    input_series: [
      series('audit_workloads{coverage="waived",', 'countersign', '1x1500'),
      ...Object.entries(signs).flatMap(([alert, [name, well, fault]]) => [
        series(name, 'countersign', alert === faulty ? fault : well),
        series(name, 'another', alert === faulty ? well : fault),
      ]),
    ],
    alert_rule_test: spec.groups[0].rules.map(({ alert, labels, annotations }) => ({
      eval_time: alert === 'CountersignCoverageDropped' ? '1470m' : '25m',
      alertname: alert,
      exp_alerts:
        alert === faulty
          ? [
              {
                exp_labels: { ...labels, ...signs[alert][3] },
                exp_annotations: { summary: filledIn(annotations.summary, signs[alert][3]) },
              },
            ]
          : [],
    })),
  });
  expect(spec.groups[0].rules.map(({ alert }) => alert)).toEqual(Object.keys(signs));
  const noReplica = { ...scenario('CountersignInactive'), input_series: [] };
  const tests = [scenario(undefined), noReplica, ...Object.keys(signs).map(scenario)];
  const cwd = scratch({ 'rules.json': spec, 'tests.json': { rule_files: ['rules.json'], tests } });
  expect(await must('promtool', ['test', 'rules', 'tests.json'], { cwd })).toContain('SUCCESS');
});

test('each metric that the alerts, the dashboard and the docs name is exported', async () => {
  const objects = await render('alerts.enabled=true,dashboard.enabled=true,serviceMonitor.enabled=true');
  const dashboard = JSON.parse(
    ofKind(objects, 'ConfigMap').find(({ data }) => data?.['countersign.json']).data['countersign.json'],
  );
  const queries = [
    ...ofKind(objects, 'PrometheusRule')[0].spec.groups[0].rules,
    ...dashboard.panels.flatMap(({ targets }) => targets),
  ].map(({ expr }) => expr);
  const names = [...new Set([...queries, read('docs/monitoring.md')].join().match(/countersign_\w+/g))];
  expect(names.length).toBeGreaterThan(10);
  const [service] = ofKind(objects, 'Service');
  const { selector, endpoints } = ofKind(objects, 'ServiceMonitor')[0].spec;
  expect(service).toMatchObject({
    metadata: { labels: selector.matchLabels },
    spec: { ports: expect.arrayContaining([expect.objectContaining({ name: endpoints[0].port })]) },
  });

  const [registry, api, release] = [
    await Registry.start(),
    await FakeKubeApi.start(),
    await gpgSigner({ keyExpirationTime: (99 * DAY) / 1000 }),
  ];
  const policy = scoped(
    {
      'public.example': { type: 'cosignSigned', keyless: { issuer: 'i', subject: 's' } },
      'kms.example': { type: 'cosignSigned', keyRef: 'k8s://countersign/key' },
    },
    release.requirement(),
  );
  api.put('configmaps', policyConfigMap('countersign', 'main', { ...registry.policyFiles, 'policy.json': policy }));
  api.put('configmaps', policyConfigMap('team', 'broken', {}));
  api.put('configmaps', {
    metadata: { namespace: 'countersign', name: 'status' },
    data: { coverage: '{"verified":1}' },
  });
  const terms = { image: 'a.invalid/b:1', namespace: 'shop', reason: 'r', user: 'u', durationMs: DAY };
  api.put('leases', toLease(terms, { namespace: 'countersign', name: 'one' }));
  const rules = { 'countersign.dev/rules': '{"webhook":"images","rules":[]}' };
  const metadata = { name: 'countersign', annotations: rules, creationTimestamp: '2020-01-01T00:00:00Z' };
  api.put('validatingwebhookconfigurations', { metadata, webhooks: [{ name: 'images', clientConfig: {} }] });
  const webhook = await startWebhook([
    '--kubeconfig',
    api.kubeconfig,
    '--webhook-configuration=countersign',
    '--activate-webhooks',
    '--receipts=receipts',
    '--audit-status=status',
    '--break-glass=24h',
  ]);
  onTestFinished(() => Promise.all([webhook.stop(), registry.close(), api.close()]));
  await webhook.admits(registry.push());
  const scrape = await (await webhook.ops('/metrics')).text();
  expect(names.filter((name) => (sample(scrape, name) ?? sample(scrape, `${name}_count`)) === undefined)).toEqual([]);
});
