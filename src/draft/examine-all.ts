// Gives every image of the workloads its outcome: first under the given policy, and then, for those that it has no scope
// for, by looking for a signer.
import { judgeWorkloads } from '../audit/audit.ts';
import type { Workload, WorkloadImage } from '../audit/collect/workloads.ts';
import { asUnscoped, hasNoScope, SignerTrials, type TrialTools, type UnscopedImage } from '../audit/trial.ts';
import { forEachLimited, within } from '../concurrency/timing.ts';
import { parseImage } from '../image/reference.ts';
import { toUndecided, UndecidedError } from '../image/verdict.ts';
import type { EffectivePolicy } from '../policy/in-force/policy-set.ts';
import { isUnder } from '../policy/scope-names.ts';
import { getOrCreate } from '../support/maps.ts';
import { type Finding, isBan, isWaived } from '../verify/finding.ts';
import { readingsOf } from '../verify/rules/name.ts';
import { Examination, undecided } from './examine.ts';
import type { Left, Outcome } from './outcome.ts';
import type { Offer } from './proposals.ts';
import { Survey } from './survey.ts';

export interface DraftTools extends TrialTools {
  readonly offer: Offer;
  readonly onProgress: (done: number, total: number) => void;
}

export interface Examined {
  readonly outcomes: Map<WorkloadImage, Outcome>;
  /** The images that an exception of the given policy admits, whatever their outcome. */
  readonly waived: ReadonlySet<WorkloadImage>;
  /** The names that a new scope must not cover, since it would take over images that the given policy decides. */
  readonly reserved: readonly string[];
}

const IMAGES_AT_ONCE = 32;
/** A registry is taken to be down once this many of its images have met an outage, and none has had an answer. */
const OUTAGES_TO_GIVE_UP = 8;
/**
 * For a registry that has answered, it takes this many in a row. Images that hang come to fill every place and time out
 * together, so one round of them says nothing about the rest.
 */
const OUTAGES_AFTER_ANSWER = 2 * IMAGES_AT_ONCE;

export async function examineAll(
  workloads: readonly Workload[],
  policy: EffectivePolicy,
  tools: DraftTools,
): Promise<Examined> {
  const findings = await judgeUnder(policy, workloads, tools);
  const reserved = reservedNames(policy, findings);
  const outcomes = new Map<WorkloadImage, Outcome>();
  const open: UnscopedImage[] = [];
  for (const [use, finding] of findings) {
    const image = isBan(finding) ? undefined : asUnscoped(use, policy);
    if (image && !reserved.some((name) => isUnder(name, image.reference.name))) open.push(image);
    else outcomes.set(use, outcomeUnderGivenPolicy(finding, image !== undefined));
  }
  for (const [use, outcome] of await examineUnscoped(open, tools)) outcomes.set(use, outcome);
  const waived = new Set([...findings].flatMap(([use, finding]) => (isWaived(finding) ? use : [])));
  return { outcomes, waived, reserved };
}

/**
 * Returns the repositories with an image that the policy's default admits, and its scopes under `atomic`. A scope under
 * `docker` wins over those, however narrow they are.
 */
function reservedNames(policy: EffectivePolicy, findings: ReadonlyMap<WorkloadImage, Finding>): string[] {
  const admitted = [...findings].filter(([, finding]) => finding.verdict === 'allow' && !isWaived(finding));
  const byDefault = admitted.flatMap(([use]) => asUnscoped(use, policy)?.reference.name ?? []);
  const atomic = [...policy.scopes.atomic.keys()].map((scope) => scope.replace(/:[^/]*$/, ''));
  return [...new Set([...byDefault, ...atomic])];
}

/** Judges the workloads as the audit does, under one policy. */
export async function judgeUnder(
  policy: EffectivePolicy,
  workloads: readonly Workload[],
  tools: DraftTools,
): Promise<Map<WorkloadImage, Finding>> {
  const policies = { policiesFor: () => Promise.resolve([policy]) };
  const judged = await judgeWorkloads(workloads, { ...tools, policies, writesReceipts: false });
  return new Map([...judged].flatMap(([use, findings]) => findings.map((finding) => [use, finding] as const)));
}

function outcomeUnderGivenPolicy(finding: Finding, isUnscoped: boolean): Outcome {
  if (finding.verdict === 'allow') return { kind: 'kept', assurance: finding.assurance };
  if (finding.verdict === 'error') return undecided(finding);
  if (finding.code === 'invalid-reference' || (finding.code === 'rejected' && !isUnscoped && !isAmbiguous(finding)))
    return { kind: 'refused', reason: finding.reason };
  const reason = isAmbiguous(finding)
    ? 'runtimes read this short name in different ways; write it with its registry'
    : `it fails the scope ${finding.scope ?? 'default'} of the given policy (${finding.code})`;
  return { kind: 'left', cause: 'fails-policy', reason, detail: finding.reason };
}

/** True for a short name with an alias, whose only fault is that none of its readings has a scope. */
function isAmbiguous({ image, policy, scope }: Finding): boolean {
  if (!policy.valid || scope !== policy.scopes.fallback.label) return false;
  const readings = readingsOf({ image, policy }, parseImage(image));
  return readings.length > 1 && readings.every((reading) => hasNoScope(policy, reading));
}

async function examineUnscoped(
  images: readonly UnscopedImage[],
  tools: DraftTools,
): Promise<Map<WorkloadImage, Outcome>> {
  const { registry, offer, keychainFor, timeoutMs } = tools;
  const trials = new SignerTrials(tools, offer.trustedRoot);
  const outcomes = new Map<WorkloadImage, Outcome>();
  const outages = new Outages();
  // The uses of one name are examined together, while the registry's answers about it are still in the cache.
  const byName = Map.groupBy(images, ({ use }) => use.image);
  let done = 0;
  await forEachLimited(byName.values(), IMAGES_AT_ONCE, async (sameName) => {
    const surveys = new Map<string, Survey>();
    const results = new Map<string, Promise<Outcome>>();
    const examine = async (image: UnscopedImage): Promise<Outcome> => {
      const { use, reference, policy } = image;
      const keychain = await keychainFor(use.identity);
      const query = { image: use.image, policy, keychain: () => Promise.resolve(keychain) };
      const survey = getOrCreate(surveys, keychain.id, () => new Survey(registry, query, reference, offer));
      return getOrCreate(results, JSON.stringify([keychain.id, use.runningDigest, use.mayBeCopy]), () =>
        outages.unlessDown(reference.host, () =>
          within(new Examination(image, survey, trials).run(offer.keys.length > 0), timeoutMs, timedOut),
        ),
      );
    };
    for (const image of sameName)
      outcomes.set(image.use, await examine(image).catch((error: unknown) => undecided(toUndecided(error))));
    tools.onProgress(++done, byName.size);
  });
  return outcomes;
}

function timedOut(): Left {
  return undecided(toUndecided(new UndecidedError('timeout', 'no answer within --timeout')));
}

/** Stops asking a registry that is down, since each of its images could otherwise wait for a timeout. */
class Outages {
  readonly #failures = new Map<string, Left[]>();
  readonly #answering = new Set<string>();

  async unlessDown(host: string, examine: () => Promise<Outcome>): Promise<Outcome> {
    const failures = getOrCreate(this.#failures, host, () => []);
    const last = failures[(this.#answering.has(host) ? OUTAGES_AFTER_ANSWER : OUTAGES_TO_GIVE_UP) - 1];
    if (last) return { ...last, detail: `${host} was not asked again` };
    const outcome = await examine();
    if (outcome.kind === 'left' && outcome.isOutage) {
      failures.push(outcome);
    } else {
      this.#answering.add(host);
      failures.length = 0;
    }
    return outcome;
  }
}
