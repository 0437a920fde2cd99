import { candidatePolicies } from '../../audit/collect/policies.ts';
import type { Workload } from '../../audit/collect/workloads.ts';
import { KubeApi } from '../../cluster/api.ts';
import { type Base, prepareBase } from '../../draft/base.ts';
import { draftPolicy } from '../../draft/draft.ts';
import { checkFolder, placeAmongInputs, writeFolder } from '../../draft/folder.ts';
import { toWorkloads } from '../../draft/inputs.ts';
import { summarise } from '../../draft/summary.ts';
import { renderSummary } from '../../draft/text.ts';
import { parseImage } from '../../image/reference.ts';
import { readManifestImages } from '../../manifests/read.ts';
import { PolicySet } from '../../policy/in-force/policy-set.ts';
import { readPolicySources } from '../../policy/read/disk.ts';
import type { PolicySource } from '../../policy/read/source.ts';
import { at, InputError } from '../../support/errors.ts';
import { listSome, quote } from '../../support/text.ts';
import { WorkerPool } from '../../verify/workers/pool.ts';
import { type JudgingFlags, readWorkloads, startJudging, WIDTH_WHEN_PIPED } from '../judging.ts';
import { type OfferFlags, readOffer } from '../offer.ts';
import { EXIT, type ExitCode, paint, print, printJson, Progress, warn, widthOf } from '../output.ts';
import { readRegistryCa } from '../registry-ca.ts';
import { refuseFileName } from '../setup.ts';

export interface DraftFlags extends JudgingFlags, OfferFlags {
  readonly out: string;
  readonly force?: boolean;
  readonly file?: string[];
  readonly policy?: string;
  readonly registryCa?: string;
  readonly output: 'text' | 'json';
}

export async function draft(images: readonly string[], flags: DraftFlags): Promise<ExitCode> {
  const { out, force = false } = flags;
  for (const image of images) refuseFileName(image, flags.file !== undefined);
  const typedHosts = images.map((image) => at(quote(image), () => parseImage(image)).host);
  await checkFolder(out, force);
  const offer = await readOffer(flags);
  const given = flags.policy === undefined ? undefined : await readOnePolicy(flags.policy);
  const inputs = [flags.key, flags.trustedRoot, flags.registryCa].flatMap((files) => files ?? []);
  const base = await prepareBase({
    ...(await placeAmongInputs(out, given, inputs)),
    given,
    typedHosts,
    lookaside: flags.lookaside,
    registryCa: flags.registryCa === undefined ? undefined : await readRegistryCa(flags.registryCa),
  });
  base.warnings.forEach(warn);

  const progress = new Progress();
  const api = images.length > 0 || flags.file ? undefined : await KubeApi.connect(flags.kubeconfig);
  const workloads = api
    ? await clusterWorkloads(api, base, flags, progress)
    : await givenWorkloads(images, base, flags);
  const judging = await startJudging(flags, { api, policies: [base.policy], executor: new WorkerPool() });
  const onProgress = (done: number, total: number): void => progress.show(`Verifying images: ${done} of ${total}`);
  const drafted = await draftPolicy(workloads, base, {
    ...judging,
    verifier: judging.newVerifier(),
    offer,
    onProgress,
  });
  progress.clear();

  const leftOver = await writeFolder(out, drafted.files, force);
  const summary = summarise(drafted, workloads, offer.keys);
  if (workloads.length === 0) warn('no image was found, so the draft admits none');
  if (leftOver.length > 0) warn(`${out} also holds ${listSome(leftOver)}, which will be read as part of the policy`);
  for (const file of summary.unusedKeys) warn(`no new scope needed ${file}`);
  for (const { image, cause, reason } of summary.unverified)
    if (cause === 'mismatch') warn(`${image}: ${reason.replace('WARNING: ', '')}`);
  judging.warnOfLocalCas('Draft again with --registry-ca');
  const noun = api || flags.file ? 'workload' : 'image';
  if (flags.output === 'json') printJson(summary);
  else print(renderSummary(summary, { out, noun }, { paint, width: widthOf(process.stdout, WIDTH_WHEN_PIPED) }));
  return EXIT.allow;
}

async function readOnePolicy(path: string): Promise<PolicySource | undefined> {
  const [source, other] = await readPolicySources(path);
  if (other) throw new InputError(`${path} holds several policies, and a draft adds to one`);
  return source;
}

/** Returns the workloads of the namespaces that the policy governs. */
async function clusterWorkloads(
  api: KubeApi,
  { policy }: Base,
  flags: DraftFlags,
  progress: Progress,
): Promise<Workload[]> {
  const policies = await candidatePolicies(api, [policy], { onlyNamespace: flags.namespace, warn });
  const { workloads } = await readWorkloads(api, flags, progress);
  const applying = await Promise.all(workloads.map(({ namespace }) => policies.policiesFor(namespace)));
  return workloads.filter((_, index) => applying[index]?.length);
}

async function givenWorkloads(images: readonly string[], { policy }: Base, flags: DraftFlags): Promise<Workload[]> {
  const fromFiles = flags.file ? await readManifestImages(flags.file, warn) : [];
  const policies = new PolicySet([policy]);
  const workloads = toWorkloads([...images.map((image) => ({ image })), ...fromFiles], flags.namespace);
  return workloads.filter(({ namespace }) => policies.select(namespace).length > 0);
}
