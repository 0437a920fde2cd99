// Kyverno applies every `verifyImages` entry that matches an image, so each becomes a policy of its own.
import type { Mode } from '../../policy/policy.ts';
import { quote } from '../../support/text.ts';
import { type Conversion, namespaceOf, type Source } from '../conversion.ts';
import { ACCEPT, allOf, type Draft, REJECT, type Requirements } from '../draft.ts';
import type { Fields } from '../fields.ts';
import { kyvernoReach } from '../globs.ts';
import {
  patternsSafeToAdmit,
  EVERYTHING,
  type Pattern,
  scopeTable,
  toPattern,
  demandingPatterns,
  warnOfUnmatched,
} from '../scopes.ts';
import { isWorkloadKind } from '../workload-kinds.ts';
import { convertAttestors } from './attestors.ts';
import { withContext } from './context.ts';
import { readNaming, sparesNoShortName, withShortNames } from './names.ts';
import { actionOf, type Placement, policyPlacements, ruleSelectors } from './placement.ts';
import { digestRequirements, warnOfFailurePolicy } from './switches.ts';

/** The policy-level settings that apply to all of its rules. */
interface Context {
  /** The mode that Kyverno's action `Audit` becomes. */
  readonly lenient: Mode;
  readonly placements: readonly Placement[];
  readonly isAdmission: boolean;
  /** `reject` if a policy-level field could not be translated. Otherwise accepts every image. */
  readonly requirements: Requirements;
}

/** The fail-closed fallback for a policy whose modes cannot be converted. */
const STRICTEST: Context = {
  lenient: 'audit',
  placements: [{ mode: 'enforce', selector: [] }],
  isAdmission: true,
  requirements: REJECT,
};

export function convertKyverno(conversion: Conversion): Draft[] {
  const sources = conversion.take('kyverno.io', ['ClusterPolicy', 'Policy']);
  return sources.flatMap((source) => convertPolicy(source, conversion));
}

function convertPolicy(source: Source, conversion: Conversion): Draft[] {
  const allRules = source.fields.section('spec').parts('rules');
  const rules = allRules.filter((rule) => rule.has('verifyImages'));
  if (rules.length === 0) {
    conversion.warn(source.label, 'left out: it has no verifyImages; keep Kyverno for it');
    return [];
  }
  for (const rule of allRules.filter((each) => !rules.includes(each)))
    conversion.warn(rule.place, `the rule ${quote(nameOf(rule))} has no verifyImages; keep Kyverno for it`);
  const context = conversion.attempt(source.label, () => contextOf(source.fields, conversion)) ?? STRICTEST;
  const namespace = source.kind === 'Policy' ? namespaceOf(source) : undefined;
  return rules.flatMap((rule) => {
    const name = rules.length > 1 ? `${source.name}-${nameOf(rule)}` : source.name;
    return convertRule(rule, context, conversion).map((draft) => ({ ...draft, name, namespace }));
  });
}

function nameOf(rule: Fields): string {
  return rule.text('name') ?? '';
}

function contextOf(policy: Fields, conversion: Conversion): Context {
  const spec = policy.section('spec');
  const lenient = spec.flag('emitWarning') ? 'warn' : 'audit';
  const placements = policyPlacements(spec, lenient, conversion);
  const isAdmission = spec.flag('admission') ?? true;
  const requirements = conversion.orReject(policy, () => {
    spec.ignore('background', 'schemaValidation', 'webhookTimeoutSeconds', 'useServerSideApply');
    spec.ignore('generateExisting', 'generateExistingOnPolicyUpdate', 'mutateExistingOnPolicyUpdate');
    const webhook = spec.section('webhookConfiguration');
    webhook.ignore('timeoutSeconds');
    conversion.leaveOut(webhook, ['matchConditions']);
    for (const holder of [spec, webhook]) warnOfFailurePolicy(holder, conversion);
    if (spec.choice('applyRules', ['All', 'One']) === 'One') conversion.leaveOut(spec, ['applyRules']);
    return ACCEPT;
  });
  return { lenient, placements, isAdmission, requirements };
}

function convertRule(rule: Fields, context: Context, conversion: Conversion): Omit<Draft, 'name'>[] {
  const entries = rule.parts('verifyImages');
  const selectors = conversion.attempt(rule.place, () => ruleSelectors(rule, conversion));
  if (selectors?.length === 0) return [];
  const actions = conversion.attempt(rule.place, () =>
    entries.map((entry) => actionOf(entry, 'failureAction', context.lenient)),
  );
  const ruleRequirements =
    selectors && actions ? conversion.orReject(rule, () => readRemainingFields(rule, conversion)) : REJECT;
  // If any `verifyImages` entry has `failureAction: Enforce`, the whole rule is enforced. Also enforce if an entry's
  // `failureAction` cannot be converted.
  const isEnforced = actions?.includes('enforce') ?? true;
  return entries.flatMap((entry, index) => {
    const ownMode = isEnforced ? 'enforce' : actions?.[index];
    const placements = ownMode ? [{ mode: ownMode, selector: [] }] : context.placements;
    const places = placements.flatMap(({ mode, selector }) =>
      (selectors ?? [[]]).map((matched) => ({
        source: entry.place,
        mode: context.isAdmission ? mode : 'audit',
        selector: [...matched, ...selector],
      })),
    );
    const tables = convertEntry(entry, rule, allOf([context.requirements, ruleRequirements]), conversion);
    return places.flatMap((place) => tables.map((table) => ({ ...place, ...table })));
  });
}

/**
 * Reads the fields of a Kyverno rule other than `verifyImages`, `match` and `exclude`. They add no requirements, so
 * this returns `ACCEPT`, or throws if one is unsupported.
 */
function readRemainingFields(rule: Fields, conversion: Conversion): Requirements {
  rule.ignore('name', 'skipBackgroundRequests', 'reportProperties', 'context');
  conversion.leaveOut(rule, ['preconditions', 'celPreconditions']);
  const extracted = Object.keys(rule.section('imageExtractors').value);
  if (extracted.some(isWorkloadKind))
    rule.refuse('imageExtractors', "Countersign sees only the images in a pod's spec");
  rule.section('imageExtractors').ignore(...extracted);
  if (extracted.length > 0)
    conversion.problems.add(
      `${rule.placeOf('imageExtractors')}: Countersign does not see these kinds; keep Kyverno for them`,
    );
  rule.section('validate').ignore('allowExistingViolations');
  for (const key of ['mutate', 'generate']) rule.refuse(key, 'a rule that verifies images can do nothing else');
  return ACCEPT;
}

/** Returns the scopes of the policies that an entry becomes, which is usually one. */
function convertEntry(
  written: Fields,
  rule: Fields,
  ruleRequirements: Requirements,
  conversion: Conversion,
): Pick<Draft, 'scopes' | 'exceptions'>[] {
  const filled = conversion.attempt(written.place, () => withContext(written, rule, conversion));
  const entry = filled ?? written;
  const images = conversion.attempt(entry.place, () => imagesOf(entry, conversion));
  if (!images) return [{ scopes: scopeTable([EVERYTHING], REJECT, ACCEPT) }];
  const digest = conversion.attempt(entry.place, () => digestRequirements(entry, conversion)) ?? REJECT;
  const signatures = filled ? conversion.orReject(entry, () => signatureRequirements(entry, conversion)) : REJECT;
  const exceptions = images.skipped.flatMap(({ scopes }) => scopes);
  const tables = [
    { scopes: scopeTable(images.matched, allOf([ruleRequirements, signatures, digest]), ACCEPT), exceptions },
  ];
  // A skip spares an image its signature and not its digest, and an exception would spare it both.
  return exceptions.length > 0 && digest !== ACCEPT
    ? [...tables, { scopes: scopeTable(images.matched, digest, ACCEPT) }]
    : tables;
}

function signatureRequirements(entry: Fields, conversion: Conversion): Requirements {
  entry.ignore('failureAction', 'useCache', 'cosignOCI11');
  conversion.leaveOutLogins(entry, ['imageRegistryCredentials']);
  const validate = entry.section('validate');
  validate.ignore('message');
  validate.refuse('deny', 'it is not translated; write the conditions in CEL');
  return convertAttestors(entry, conversion);
}

function imagesOf(entry: Fields, conversion: Conversion): { matched: Pattern[]; skipped: Pattern[] } {
  const old = entry.text('image');
  const written = [
    ...patternsOf(entry, 'imageReferences', entry.texts('imageReferences')),
    ...patternsOf(entry, 'image', old === undefined ? [] : [old]),
  ];
  if (written.length === 0) throw entry.untranslatable('there are none', 'imageReferences');
  const naming = readNaming(conversion);
  const matched = demandingPatterns(
    written.flatMap((pattern) => withShortNames(pattern, naming, conversion)),
    conversion,
  );
  for (const { written, place } of matched.filter(({ scopes }) => scopes.some((scope) => scope.endsWith(':*'))))
    conversion.warn(place, `as in Kyverno, ${quote(written)} does not match an image that is named by its digest`);
  const skipped = patternsSafeToAdmit(
    patternsOf(entry, 'skipImageReferences', entry.texts('skipImageReferences')),
    conversion,
  ).filter((pattern) => sparesNoShortName(pattern, naming, conversion));
  warnOfUnmatched(skipped, conversion);
  return { matched, skipped };
}

function patternsOf(entry: Fields, key: string, written: readonly string[]): Pattern[] {
  return written.map((each) => toPattern(each, entry.placeOf(key), kyvernoReach));
}
