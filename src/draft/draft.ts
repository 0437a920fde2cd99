// Drafts a policy that admits what the workloads run: a scope for each signer that verified, and a dated exception for
// the rest.
import type { Workload, WorkloadImage } from '../audit/collect/workloads.ts';
import { parseImage, tryParseReference } from '../image/reference.ts';
import type { PolicySource } from '../policy/read/source.ts';
import { isBan } from '../verify/finding.ts';
import { type Base, loadEffective } from './base.ts';
import { type DraftTools, examineAll, type Examined, judgeUnder } from './examine-all.ts';
import { planExceptions } from './exceptions.ts';
import { filesOfDraft, type Plan } from './files.ts';
import type { Verified } from './outcome.ts';
import { imagesUnder, MAX_SIGNERS, planScopes } from './scopes.ts';

export interface Draft extends Plan, Examined {
  readonly files: PolicySource['files'];
}

export async function draftPolicy(workloads: readonly Workload[], base: Base, tools: DraftTools): Promise<Draft> {
  const examined = await examineAll(workloads, base.policy, tools);
  const { outcomes } = examined;
  refuseAttestationsBesideSignatures(outcomes);
  // A wider scope over an image whose key is still to come would stand in the way of the draft that has that key.
  const awaitingKeys = [...outcomes].flatMap(([{ image }, outcome]) =>
    outcome.kind === 'left' && outcome.cause === 'needs-key' ? parseImage(image).name : [],
  );
  const reserved = [...examined.reserved, ...awaitingKeys];
  const repositories = [...new Set([...outcomes.keys()].flatMap(({ image }) => tryParseReference(image)?.name ?? []))];
  const verified = [...outcomes.values()].filter((outcome) => outcome.kind === 'verified');
  const { trustedRoot } = tools.offer;
  const scopes = planScopes(verified, { policy: base.policy, trustedRoot, repositories, reserved });
  const covered = new Set(scopes.flatMap((scope) => imagesUnder(scope, scope.trusts)));
  for (const [use, outcome] of outcomes) {
    if (outcome.kind !== 'verified' || covered.has(outcome)) continue;
    outcomes.set(use, {
      kind: 'left',
      cause: 'untrusted',
      reason: `its repository has more than ${MAX_SIGNERS} signers`,
    });
  }

  const now = new Date();
  const assemble = (): Draft => {
    const plan = { scopes, repositories, exceptions: planExceptions(examined, base.policy, now) };
    return { ...examined, ...plan, files: filesOfDraft(base, plan) };
  };
  // An image that the policy rejects by its name is never looked up, so its ban shows only once an exception admits it.
  const left = only(workloads, (use) => outcomes.get(use)?.kind === 'left');
  const drafted = await loadEffective({
    ...base.source,
    files: assemble().files,
    directory: base.source.directory ?? '.',
  });
  for (const [use, finding] of await judgeUnder(drafted, left, { ...tools, onProgress: () => undefined })) {
    if (isBan(finding)) outcomes.set(use, { kind: 'refused', reason: finding.reason });
  }
  return assemble();
}

/**
 * A key often attests every build and signs only the releases. So where a repository has signed images, a key's
 * attestation is not enough for the others. A keyless rule needs no such care, since it names the kind of build.
 */
function refuseAttestationsBesideSignatures(outcomes: Examined['outcomes']): void {
  const isAttested = ({ trusts: [best] }: Verified): boolean =>
    best?.origin === 'own' && best.requirement.type === 'attested';
  const signed = new Set(
    [...outcomes.values()].flatMap((each) =>
      each.kind === 'verified' && !isAttested(each) ? each.reference.name : [],
    ),
  );
  const reason = 'it has only an attestation, while others in its repository are signed';
  for (const [use, outcome] of outcomes)
    if (outcome.kind === 'verified' && isAttested(outcome) && signed.has(outcome.reference.name))
      outcomes.set(use, { kind: 'left', cause: 'unsigned', reason });
}

function only(workloads: readonly Workload[], isWanted: (use: WorkloadImage) => boolean): Workload[] {
  return workloads.map((workload) => ({
    ...workload,
    images: new Map([...workload.images].filter(([, use]) => isWanted(use))),
  }));
}
