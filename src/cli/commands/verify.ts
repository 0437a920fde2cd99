import { forEachLimited } from '../../concurrency/timing.ts';
import type { ManifestImage } from '../../manifests/images.ts';
import { PolicySet } from '../../policy/in-force/policy-set.ts';
import { RegistryClient } from '../../registry/client.ts';
import { InputError } from '../../support/errors.ts';
import { listSome, printable, quote } from '../../support/text.ts';
import { type Finding, worstOf } from '../../verify/finding.ts';
import { type ImageReport, toImageReport, worstVerdict } from '../../verify/report.ts';
import { Verifier } from '../../verify/verifier.ts';
import { inlineExecutor } from '../../verify/workers/executor.ts';
import { EXIT, type ExitCode, wrapForStdout, paint, print, printJson, warn } from '../output.ts';
import {
  cloudToolsFor,
  loadPolicies,
  loginsFor,
  type PublicRootFlags,
  publicRootFor,
  refuseFileName,
  type RegistryFlags,
  throttleWaitMs,
} from '../setup.ts';

export interface VerifyFlags extends PublicRootFlags, RegistryFlags {
  readonly policy: string[];
  readonly file?: string[];
  readonly namespace?: string;
  readonly output: 'text' | 'json';
  readonly explain?: boolean;
  readonly timeout: number;
}

interface Row extends ImageReport {
  readonly namespace: string | undefined;
  readonly usedBy: readonly string[] | undefined;
  readonly steps: readonly string[] | undefined;
}

const IMAGES_AT_ONCE = 16;
/** The indent that aligns an image's details under its name. */
const MARGIN = '       ';

/** Verifies the images and prints their verdicts. A policy's `mode` and `onError` apply only to the webhook. */
export async function verify(images: readonly string[], flags: VerifyFlags): Promise<ExitCode> {
  if (images.length === 0 && !flags.file) throw new InputError('name at least one image, or give manifests with -f');
  for (const image of images) refuseFileName(image, flags.file !== undefined);
  const policies = new PolicySet(await loadPolicies(flags.policy));
  const fromFiles = flags.file
    ? await (await import('../../manifests/read.ts')).readManifestImages(flags.file, warn)
    : [];
  const wanted = [...images.map((image): ManifestImage => ({ image })), ...fromFiles];
  if (wanted.length === 0) warn('the manifests name no image');
  const groups = [
    ...Map.groupBy(wanted, ({ image, namespace = flags.namespace }) => JSON.stringify([image, namespace])).values(),
  ];

  const keychain = await loginsFor(flags);
  const verifier = new Verifier({
    registry: new RegistryClient({ certsDir: flags.certsDir, throttleWaitMs: throttleWaitMs(flags.timeout) }),
    executor: inlineExecutor,
    publicRoot: await publicRootFor(flags),
    ...(await cloudToolsFor(policies.policies)),
    explain: flags.explain,
    // Turn off the fallback to an earlier allow during a registry outage: a single run has no earlier results.
    cache: { staleMs: 0 },
  });
  const rows: Row[] = [];
  await forEachLimited(groups.entries(), IMAGES_AT_ONCE, async ([index, same]) => {
    const { image, namespace = flags.namespace } = same[0] as ManifestImage;
    const options = { namespace, keychain: () => Promise.resolve(keychain), timeoutMs: flags.timeout || Infinity };
    const findings = await Promise.all(
      policies.select(namespace).map(async (policy): Promise<Finding> => {
        const finding = await verifier.verify(image, policy, options);
        if (flags.output !== 'json') return finding;
        return { ...finding, everySigner: await verifier.everySignerOf(finding, options) };
      }),
    );
    const usedBy = same.flatMap((each) => each.usedBy ?? []);
    const steps = flags.explain ? findings.flatMap(explain) : undefined;
    rows[index] = {
      ...toImageReport(image, worstOf(findings), undefined, findings),
      namespace,
      usedBy: usedBy.length > 0 ? usedBy : undefined,
      steps,
    };
  });

  const verdict = worstVerdict(rows);
  if (flags.output === 'json') printJson({ allowed: verdict === 'allow', images: rows });
  else rows.map(render).forEach(print);
  return EXIT[verdict];
}

function explain({ policy, scope, seenDigest, digest = seenDigest, steps = [], code, verdict }: Finding): string[] {
  return [
    `policy ${quote(policy.name)}${scope === undefined ? '' : `: scope ${scope}`}`,
    digest === undefined ? 'no digest was looked up' : `digest ${digest}`,
    ...steps,
    `result: ${code ?? verdict}`,
  ];
}

function render({ image, verdict, code, reason, remedy, policy, scope, usedBy, warnings, steps = [] }: Row): string {
  const details = [
    usedBy && `used by ${listSome(usedBy, 3, '; ')}`,
    code === null ? reason : `${code}: ${reason}`,
    code !== null && policy !== null && `policy ${quote(policy)}${scope === null ? '' : `, scope ${quote(scope)}`}`,
    remedy !== null && `${remedy}.`,
    ...warnings.map((warning) => `warning: ${warning}`),
  ];
  return [
    wrapForStdout(`${paint(verdict, verdict.toUpperCase().padEnd(5))}  ${printable(image)}`, MARGIN.length),
    ...details.flatMap((detail) => (detail ? wrapForStdout(MARGIN + detail, MARGIN.length) : [])),
    ...steps.map((step) => wrapForStdout(`${MARGIN}- ${printable(step)}`, MARGIN.length + 2)),
  ].join('\n');
}
