// No install refuses a pod, and from the first ready replica on, nothing opens the cluster again.
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, describe, expect, test } from 'vitest';
import { policyConfigMap } from '../../support/kube-api.ts';
import { must, PROJECT, scratch, until } from '../../support/process.ts';
import { shellBlock } from '../../support/pages.ts';
import { Cluster } from '../support/cluster/cluster.ts';
import { enforcing, NS, Release, REPOSITORY } from '../support/cluster/release.ts';
import { outcomeOf, outcomesDuring } from '../support/cluster/traffic.ts';
import { FIRST_RELEASE } from '../support/images.ts';
import { cosignKey } from '../support/real-cosign.ts';

const cluster = await Cluster.start('install');
afterAll(cluster.stop);
const [release, ci] = [await Release.prepare(cluster), await cosignKey()];
const firstRelease = await release.pushRelease(FIRST_RELEASE);
const [signed, unsigned] = [await ci.sign(await cluster.registry.push()), await cluster.registry.push()];
await cluster.addNamespace('shop');

const values = enforcing(cluster, ci);
const ownPolicy = policyConfigMap('countersign', 'own', {
  'policy.json': values.policy,
  'countersign.yaml': values.settings,
});
const MISTYPED = { image: { repository: `${REPOSITORY}-mistyped` } };

const during = (disturb) => outcomesDuring(cluster, [signed, unsigned], disturb);
const UNCHECKED = [[signed.ref], [unsigned.ref]];
const ENFORCED = [[signed.pinned], ['unsigned']];
const TAKING_OVER = [UNCHECKED[0].concat(ENFORCED[0]), UNCHECKED[1].concat(ENFORCED[1])];

const pullHasFailed = () =>
  until('a failed pull', async () =>
    /ErrImagePull|ImagePullBackOff/.test(JSON.stringify(await cluster.pods('countersign'))),
  );
const isLogged = (text) => until(text, async () => (await release.logs()).every((log) => log.includes(text)), 60_000);
const enforcement = () => until('enforcement', async () => (await outcomeOf(cluster, unsigned)) === 'unsigned');

describe('by Helm', () => {
  test('a mistyped image refuses nothing, and neither does mending it', async () => {
    expect(await during(() => release.install({ ...values, ...MISTYPED }, { args: [] }).then(pullHasFailed))).toEqual(
      UNCHECKED,
    );
    // The last outcomes come right after --wait returns.
    expect(await during(() => release.upgrade({ image: { repository: REPOSITORY } }, '--wait'))).toEqual(TAKING_OVER);
  });

  test('a failed upgrade and its rollback stay closed', async () => {
    const failing = () => release.upgrade(MISTYPED, '--wait', '--rollback-on-failure', '--timeout=12s');
    expect(await during(() => expect(failing()).rejects.toThrow('rolled back'))).toEqual(ENFORCED);
  });

  test('an upgrade that is applied as Helm 3 applies it stays closed', async () => {
    expect(await during(() => release.upgrade({ timeoutSeconds: 9 }, '--server-side=false', '--wait'))).toEqual(
      ENFORCED,
    );
  });

  test('the webhook that the docs take away in a lock-out comes back, and refuses no good pod', async () => {
    const [good] = await during(async () => {
      await cluster.kubectl('delete', 'validatingwebhookconfiguration', 'countersign');
      await expect.poll(() => outcomeOf(cluster, unsigned)).toBe(unsigned.ref);
      await release.upgrade({});
      await enforcement();
    });
    expect(good).toEqual([signed.pinned]);
  });

  test('with waitForRules, an install returns only once pods are judged, even without --wait', async () => {
    await release.uninstall();
    await release.install({ ...values, waitForRules: true }, { args: [] });
    expect((await release.webhooks())[0].rules?.length).toBeGreaterThan(0);
    await enforcement();
  });

  test('an uninstall leaves no webhook, and nothing else', async () => {
    await release.uninstall();
    const kinds = 'secrets,clusterroles,priorityclasses,deployments';
    const left = await cluster.get(kinds, '-A', '-l', 'app.kubernetes.io/name=countersign');
    expect(await release.webhooks()).toEqual([]);
    expect(left.items).toEqual([]);
    expect(await outcomeOf(cluster, unsigned)).toBe(unsigned.ref);
  });

  test('it waits for a policy, and for a firewall to let the API server through, and says so', async () => {
    const firewall = (action) =>
      must('iptables', [
        action,
        'OUTPUT',
        '-p',
        'tcp',
        '--dport',
        '8443',
        '-j',
        'REJECT',
        '--reject-with',
        'tcp-reset',
      ]);
    await firewall('--insert');
    const waiting = await during(async () => {
      await release.install({ createPolicy: false });
      await isLogged('no cluster policy is installed');
      await cluster.apply(policyConfigMap('countersign', 'own', { 'policy.json': '{' }));
      await isLogged('the policy countersign/own is invalid');
      await cluster.apply(ownPolicy);
      await isLogged('failed calling webhook');
      await expect(release.test()).rejects.toThrow('failed');
    });
    expect(waiting).toEqual(UNCHECKED);
    expect(await cluster.kubectl('logs', 'countersign-test', ...NS)).toContain('no pod is being judged');
    expect(
      await during(() =>
        sleep(500)
          .then(() => firewall('--delete'))
          .then(enforcement),
      ),
    ).toEqual(TAKING_OVER);
    await cluster.kubectl('delete', 'pod/countersign-test', 'configmap/own', ...NS);
    await release.uninstall();
  });
});

describe('from the chart of the first release', () => {
  const stored = async () =>
    (await cluster.get('secret/countersign-tls', 'configmap/countersign-policy', ...NS)).items.map(({ data }) => data);

  test('a change of pin or tls.source must wait for a second upgrade', async () => {
    await release.install(values, { source: firstRelease });
    await enforcement();
    for (const change of [{ pin: false }, { tls: { source: 'secret', secretName: 'mine', caBundle: 'x' } }])
      await expect(release.upgrade(change)).rejects.toThrow('with pin=true and tls.source=self first');
  });

  test('a failed upgrade and its rollback stay closed', async () => {
    const failing = () => release.upgrade(MISTYPED, '--wait', '--rollback-on-failure', '--timeout=12s');
    expect(await during(() => expect(failing()).rejects.toThrow('rolled back'))).toEqual(ENFORCED);
  });

  test('an upgrade keeps the stored policy and TLS Secret, fails no request, and stays closed', async () => {
    const before = await stored();
    const outcomes = await during(async () => {
      await release.upgrade({}, '--wait');
      await release.rolledOut();
      await release.upgrade({ alerts: { expiryDays: 7 } }, '--wait');
    });
    expect(outcomes).toEqual(ENFORCED);
    expect(await stored()).toEqual(before);
    expect((await release.replicas())[0].spec.containers[0].image).not.toContain(':0.1.0');
    expect(await release.test()).toMatch(/Phase: +Succeeded/);
  });

  test('pin can then be turned off', async () => {
    const outcomes = await during(async () => {
      await release.upgrade({ pin: false });
      await expect.poll(() => outcomeOf(cluster, signed)).toBe(signed.ref);
    });
    expect(outcomes).toEqual([[signed.pinned, signed.ref], ['unsigned']]);
    await release.uninstall();
  });
});

describe('by kustomize', () => {
  /** A copy of deploy/ with `newName` set, as the docs say. */
  function manifests(source, repository = REPOSITORY) {
    const folder = scratch();
    cpSync(path.join(source, 'deploy'), folder, { recursive: true });
    const file = path.join(folder, 'kustomization.yaml');
    writeFileSync(file, readFileSync(file, 'utf8').replace(/newName: .*/, `newName: ${repository}`));
    return folder;
  }
  const applyKustomization = (...args) => cluster.kubectl('apply', '-k', manifests(...args));

  test('a mistyped image refuses nothing, and neither does mending it', async () => {
    await cluster.apply(ownPolicy);
    expect(await during(() => applyKustomization(PROJECT, MISTYPED.image.repository).then(pullHasFailed))).toEqual(
      UNCHECKED,
    );
    expect(await during(() => applyKustomization(PROJECT).then(() => release.rolledOut()))).toEqual(TAKING_OVER);
  });

  test('applying the manifests again stays closed, and shows no drift', async () => {
    expect(await during(() => applyKustomization(PROJECT))).toEqual(ENFORCED);
    expect(await cluster.try(['diff', '-k', manifests(PROJECT)])).toMatchObject({ status: 0, stdout: '' });
    expect(await during(() => cluster.kubectl('apply', '--server-side', '-k', manifests(PROJECT)))).toEqual(ENFORCED);
  });

  test("an upgrade from the first release's manifests stays closed, with the step that the docs give", async () => {
    await cluster.kubectl('delete', '-f', path.join(PROJECT, 'deploy/countersign.yaml'));
    await release.replicas(0);
    await applyKustomization(firstRelease);
    await release.rolledOut();
    await enforcement();
    const [, ...step] = shellBlock('docs/upgrading.md', 'kubectl annotate')
      .split('\nkubectl apply')[0]
      .split(/[\s\\]+/);
    const outcomes = await during(async () => {
      await cluster.kubectl(...step);
      await applyKustomization(PROJECT);
      await release.rolledOut();
    });
    expect(outcomes).toEqual(ENFORCED);
  });
});
