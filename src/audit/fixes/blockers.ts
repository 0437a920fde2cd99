// Finds the failures that would block a workload under enforcement, and the advice for fixing each.
import { type Reference, referencesOf, parseImage, tryParseReference } from '../../image/reference.ts';
import type { Denial, Undecided } from '../../image/verdict.ts';
import { findScopeOfDigest } from '../../policy/scopes.ts';
import { printable } from '../../support/text.ts';
import { type Finding, isBan } from '../../verify/finding.ts';
import { readingsOf } from '../../verify/rules/name.ts';
import { findingsOf, type Judged } from '../audit.ts';
import { adviceFromCatalogue, type PublisherTrials, type SuggestedScopes } from './publishers.ts';
import { shellWord } from './shell.ts';
import { signingFor } from './signing-commands.ts';
import type { Workload } from '../collect/workloads.ts';

type Failure = Finding & (Denial | Undecided);

export interface Advice {
  /** The heading of the fix, such as `Sign ghcr.io/acme/app`. Failures with the same title are grouped into one fix. */
  readonly title: string;
  readonly notes: readonly string[];
  readonly commands: readonly string[];
}

/** One policy's refusal of one image of one workload. */
export interface Blocker extends Advice {
  readonly workload: Workload;
  readonly failure: Failure;
  /** The image references that a policy exception must list to admit this image. Empty if no exception can help. */
  readonly exceptable: readonly Reference[];
  /** Set if a known publisher has signed the image. */
  readonly scopes?: SuggestedScopes | undefined;
}

const FIXED_BY_SIGNING: ReadonlySet<Failure['code']> = new Set([
  'unsigned',
  'untrusted-signer',
  'bad-signature',
  'digest-mismatch',
  'identity-mismatch',
  'expired',
  'revoked',
  'attestation-missing',
]);

/**
 * Returns a `Blocker` for each image of the workload and each policy that does not allow it. Reporting only an image's
 * worst failure would hide its other failures until that one is fixed. A banned image is the exception: it gets only
 * its ban, so that no fix says to sign it or let it through.
 */
export function blockersOf(workload: Workload, judged: Judged, publishers: PublisherTrials = new Map()): Blocker[] {
  const findings = findingsOf(workload, judged);
  // A template's tag is not looked up if the policy rejects its name, so go by the pods that run under that tag.
  const isUnderBannedName = ({ image, digest }: Finding): boolean =>
    findings.some(
      (ban) =>
        isBan(ban) &&
        (ban.image === image || ban.image.startsWith(`${image}@`)) &&
        (digest ?? ban.digest) === ban.digest,
    );
  return findings
    .filter((finding) => isBan(finding) || !isUnderBannedName(finding))
    .filter((finding): finding is Failure => finding.verdict !== 'allow')
    .map((failure) => {
      const readings = readingsOfFailure(failure);
      const exceptable = isBan(failure) ? [] : readings.map((reading) => referencesOf(reading)[0]);
      const blocker = { workload, failure, exceptable, ...adviceFor(failure, readings, workload) };
      return { ...blocker, ...adviceFromCatalogue(blocker, publishers.get(failure)) };
    });
}

function readingsOfFailure({ image, policy }: Failure): Reference[] {
  return policy.valid && tryParseReference(image) ? readingsOf({ image, policy }, parseImage(image)) : [];
}

function adviceFor(failure: Failure, readings: readonly Reference[], workload: Workload): Advice {
  const { code, image, verdict, policy } = failure;
  const notes = [`${failure.remedy}.`];
  if (verdict === 'error') notes.push('Then audit again, since the image has yet to be judged.');
  if (code === 'no-policy') return policyAdvice(policy.name);
  const name = readings[0]?.name ?? printable(image, 120);
  if (isBan(failure)) return banAdvice(name, workload);
  if (code === 'rejected') return { title: `Replace or allow ${name}`, notes, commands: [] };
  if (code === 'invalid-reference' || code === 'image-not-found')
    return { title: `Correct the image ${name}`, notes, commands: [editCommand(workload)] };
  const inspect = readings.length > 0 ? [`countersign inspect ${shellWord(image)}`] : [];
  if (verdict === 'error') return { title: `Make ${name} readable`, notes, commands: inspect };
  if (!FIXED_BY_SIGNING.has(code)) return { title: `Make ${name} meet the policy`, notes, commands: [] };
  return signingAdvice(failure, readings) ?? { title: `Make ${name} meet the policy`, notes, commands: inspect };
}

function banAdvice(name: string, workload: Workload): Advice {
  const notes = ['Change each workload to another build. Pods that already run this one are not stopped until you do.'];
  return { title: `Replace the banned build of ${name}`, notes, commands: [editCommand(workload)] };
}

function signingAdvice(
  { policy, digest, remedy }: Failure,
  [reference, ...aliases]: readonly Reference[],
): Advice | undefined {
  // If registries.conf gives a short name such as `nginx` an alias, the digest could belong to the Docker Hub
  // repository or to the alias's, so no signing command is safe to suggest.
  if (!policy.valid || !reference || aliases.length > 0 || digest === undefined) return undefined;
  const scope = findScopeOfDigest(policy.scopes, referencesOf(reference)[0], digest);
  const { commands, notes, unmet } = signingFor(scope.requirements, { ...reference, digest });
  if (commands.length === 0) return undefined;
  const advice = [`${remedy}.`, 'Vouch only for a build that you know to be yours.', ...notes];
  if (unmet.length === 0) return { title: `Sign ${reference.name}`, notes: advice, commands };
  const rest = `These commands may not be enough: the image must also meet ${unmet.join(', ')}.`;
  return { title: `Sign ${reference.name} and meet its other rules`, notes: [...advice, rest], commands };
}

function policyAdvice(name: string): Advice {
  if (name === '') {
    const commands = ['countersign policy draft --out policy', 'countersign policy import policy | kubectl apply -f -'];
    const notes = [
      'The images can be judged only once there is a policy. This drafts one, in audit mode, from what runs.',
    ];
    return { title: 'Install a policy', notes, commands };
  }
  // An invalid policy on disk stops the audit earlier, so this one came from the cluster. Its name is therefore
  // `<namespace>/<ConfigMap name>`.
  const [namespace = '', configMap = ''] = name.split('/');
  return {
    title: `Repair the policy ${printable(name)}`,
    notes: ['The images can be judged only once the policy loads.'],
    commands: [editCommand({ namespace, apiVersion: 'v1', kind: 'ConfigMap', name: configMap })],
  };
}

/**
 * Returns a `kubectl edit` command. A pod's author controls its owner's kind and name, so `--` stops flag injection.
 */
function editCommand({ namespace, apiVersion, kind, name }: Omit<Workload, 'pods' | 'images'>): string {
  // A custom kind needs its group: to kubectl, `service` alone is not Knative's.
  const [group = ''] = /^[^/]+\.[^/]+(?=\/)/.exec(apiVersion) ?? [];
  const type = [kind.toLowerCase(), group].filter(Boolean).join('.');
  return `kubectl edit --namespace ${shellWord(namespace)} -- ${shellWord(`${type}/${name}`)}`;
}
