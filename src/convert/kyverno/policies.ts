// Kyverno applies every `verifyImages` entry that matches an image, so each becomes a policy of its own.
import type { Mode } from '../../policy/policy.ts';
import { type Conversion, namespaceOf, type Source } from '../conversion.ts';
import { ACCEPT, allOf, type Draft, REJECT, type Requirements } from '../draft.ts';
import type { Fields } from '../fields.ts';
import { kyvernoReach } from '../globs.ts';
import type { Selector } from '../namespaces.ts';
import { admitting, EVERYTHING, type Pattern, scopeTable, toPattern, warnOfGrowth } from '../scopes.ts';
import { convertAttestors } from './attestors.ts';
import { actionOf, type Placement, policyPlacements, ruleSelectors } from './placement.ts';

/** What a policy's own fields say for all of its rules. */
interface Context {
  readonly source: Source;
  readonly lenient: Mode;
  readonly placements: readonly Placement[];
  readonly isAdmission: boolean;
  /** False if something in those fields could not be translated. */
  readonly isSound: boolean;
}

const ENFORCED_EVERYWHERE: readonly Placement[] = [{ mode: 'enforce', selector: [] }];

export function convertKyverno(conversion: Conversion): Draft[] {
  return conversion.take('kyverno.io', ['ClusterPolicy', 'Policy']).flatMap((source) => {
    const rules = source.fields.section('spec').parts('rules');
    const others = rules.filter((rule) => !rule.has('verifyImages'));
    for (const rule of others)
      conversion.warn(rule.place, `the rule ${rule.text('name') ?? ''} has no verifyImages; keep Kyverno for it`);
    if (others.length === rules.length) return [];
    const context = contextOf(source, conversion);
    const namespace = source.kind === 'Policy' ? namespaceOf(source) : undefined;
    return rules
      .filter((rule) => !others.includes(rule))
      .flatMap((rule, _, all) => {
        const name = all.length > 1 ? `${source.name}-${rule.text('name') ?? ''}` : source.name;
        return convertRule(rule, context, conversion).map((draft) => ({ ...draft, name, namespace }));
      });
  });
}

/** Kyverno's `Ignore` forgives less than `onError: allow` would. */
export function warnOfFailurePolicy(holder: Fields, conversion: Conversion): void {
  if (holder.choice('failurePolicy', ['Fail', 'Ignore']) === 'Ignore')
    conversion.warn(
      holder.placeOf('failurePolicy'),
      'Ignore is not carried over; onError: allow forgives more than it',
    );
}

export function digestRequirements(holder: Fields): Requirements {
  // `required` changes nothing: Kyverno verifies what matches, and admits what does not.
  holder.flag('required');
  const [verifies, mutates] = [holder.flag('verifyDigest') ?? true, holder.flag('mutateDigest') ?? true];
  return verifies && !mutates ? [{ type: 'pinnedByDigest' }] : ACCEPT;
}

function contextOf(source: Source, conversion: Conversion): Context {
  const spec = source.fields.section('spec');
  let context: Context = {
    source,
    lenient: 'audit',
    placements: ENFORCED_EVERYWHERE,
    isAdmission: true,
    isSound: false,
  };
  conversion.attempt(source.label, () => {
    const lenient = spec.flag('emitWarning') ? 'warn' : 'audit';
    const placements = policyPlacements(spec, lenient, conversion);
    context = { ...context, lenient, placements, isAdmission: spec.flag('admission') ?? true };
    spec.ignore('background', 'schemaValidation', 'webhookTimeoutSeconds', 'useServerSideApply');
    spec.ignore('generateExisting', 'generateExistingOnPolicyUpdate', 'mutateExistingOnPolicyUpdate');
    const webhook = spec.section('webhookConfiguration');
    webhook.ignore('timeoutSeconds');
    conversion.leaveOut(webhook, ['matchConditions']);
    for (const holder of [spec, webhook]) warnOfFailurePolicy(holder, conversion);
    if (spec.choice('applyRules', ['All', 'One']) === 'One') conversion.leaveOut(spec, ['applyRules']);
    source.fields.finish();
    context = { ...context, isSound: true };
  });
  return context;
}

function convertRule(rule: Fields, context: Context, conversion: Conversion): Omit<Draft, 'name'>[] {
  const entries = rule.parts('verifyImages');
  let selectors: Selector[] = [[]];
  const ofRule = conversion.orReject(rule, () => {
    selectors = ruleSelectors(rule, conversion);
    rule.ignore('name', 'skipBackgroundRequests', 'reportProperties');
    conversion.leaveOut(rule, ['preconditions', 'celPreconditions']);
    rule.refuse('context', 'variables are not translated');
    rule.refuse('imageExtractors', 'Countersign sees only the images of pods');
    rule.section('validate').ignore('allowExistingViolations');
    for (const key of ['mutate', 'generate']) rule.refuse(key, 'a rule that verifies images can do nothing else');
    return context.isSound ? ACCEPT : REJECT;
  });
  const actions = entries.map((entry) =>
    conversion.attempt(entry.place, () => [actionOf(entry, 'failureAction', context.lenient)]),
  );
  // One entry that enforces does so for its whole rule. So does one whose action cannot be read.
  const isEnforced = actions.some((action) => !action || action[0] === 'enforce');
  return entries.flatMap((entry, index) => {
    const ownMode = isEnforced ? 'enforce' : actions[index]?.[0];
    const placements = ownMode ? [{ mode: ownMode, selector: [] }] : context.placements;
    const images = convertEntry(entry, actions[index] ? ofRule : REJECT, conversion);
    return placements.flatMap(({ mode, selector }) =>
      selectors.map((matched) => ({
        source: entry.place,
        mode: context.isAdmission ? mode : 'audit',
        selector: [...matched, ...selector],
        ...images,
      })),
    );
  });
}

function convertEntry(
  entry: Fields,
  ofRule: Requirements,
  conversion: Conversion,
): Pick<Draft, 'scopes' | 'exceptions'> {
  let patterns = [EVERYTHING];
  let skipped: Pattern[] = [];
  const requirements = conversion.orReject(entry, () => {
    const old = entry.text('image');
    patterns = patternsOf(entry, 'imageReferences', old === undefined ? [] : [old]);
    warnOfGrowth(patterns, conversion);
    const skips = patternsOf(entry, 'skipImageReferences', []);
    warnOfGrowth(
      skips.filter(({ isExact }) => isExact),
      conversion,
    );
    skipped = admitting(skips, conversion);
    entry.ignore('useCache', 'cosignOCI11');
    if (entry.has('imageRegistryCredentials'))
      conversion.warn(
        entry.placeOf('imageRegistryCredentials'),
        "give these logins in the chart's registryCredentials",
      );
    const validate = entry.section('validate');
    validate.ignore('message');
    validate.refuse('deny', 'it is not translated; write the conditions in CEL');
    return allOf([convertAttestors(entry, conversion), digestRequirements(entry)]);
  });
  return {
    scopes: scopeTable(patterns, allOf([ofRule, requirements]), ACCEPT),
    exceptions: skipped.flatMap(({ scopes }) => scopes),
  };
}

function patternsOf(entry: Fields, key: string, more: readonly string[]): Pattern[] {
  const written = [...entry.texts(key), ...more];
  if (key === 'imageReferences' && written.length === 0) throw entry.untranslatable('there are none', key);
  if (written.some((each) => each.includes('{{'))) throw entry.untranslatable('variables are not translated', key);
  return written.map((each) => toPattern(each, entry.placeOf(key), kyvernoReach));
}
