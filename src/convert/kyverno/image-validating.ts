// Converts Kyverno's ImageValidatingPolicy to Countersign policies. Its `attestors` and `attestations` are only
// declarations. The CEL in `validations` decides which of them an image must satisfy.
import type { Mode } from '../../policy/policy.ts';
import { quote } from '../../support/text.ts';
import { type Conversion, namespaceOf, type Source } from '../conversion.ts';
import { ACCEPT, atLeast, type Draft, REJECT, type Requirements } from '../draft.ts';
import type { Fields } from '../fields.ts';
import { writtenImageReach } from '../globs.ts';
import { readSelector, type Selector } from '../namespaces.ts';
import { warnOfRepeatedSigners } from '../repeated-signers.ts';
import { demandingPatterns, type Pattern, toPattern } from '../scopes.ts';
import { isWorkloadResource, NO_PODS } from '../workload-kinds.ts';
import { Expressions } from './cel/expressions.ts';
import { isFalse, joined, not, type Test, TRUE } from './cel/values.ts';
import { convertDeclaredAttestor } from './declared-attestors.ts';
import { demandOfContainers, globsOf, leavesOf, requirementsOfTest, tableOf, type Verify } from './demands.ts';
import { digestRequirements, warnOfFailurePolicy } from './switches.ts';

const NAMESPACED = 'NamespacedImageValidatingPolicy';

/** A test of an image, with the scopes of the globs in it. */
interface Scoped {
  readonly test: Test;
  readonly patterns: readonly Pattern[];
}

export function convertImageValidating(conversion: Conversion): Draft[] {
  return conversion
    .take('policies.kyverno.io', ['ImageValidatingPolicy', NAMESPACED])
    .flatMap((source) => convertPolicy(source, conversion));
}

function convertPolicy(source: Source, conversion: Conversion): Draft[] {
  const { name, label, kind, fields } = source;
  const spec = fields.section('spec');
  const constraints = spec.section('matchConstraints');
  if (conversion.attempt(label, () => matchesNoWorkload(constraints))) {
    conversion.problems.add(`${constraints.place}: ${NO_PODS}`);
    return [];
  }
  // Fail closed: a field that cannot be converted falls back to its strictest value.
  const expressions = new Expressions(spec, conversion);
  const mode = conversion.attempt(label, () => modeOf(spec));
  const selector = conversion.attempt(label, () => selectorOf(constraints, conversion));
  const match = conversion.attempt(label, () => matchOf(spec, expressions, conversion));
  const converted =
    mode && selector && match && conversion.attempt(label, () => scopesOf(fields, match, expressions, conversion));
  const { test, patterns } = match ?? { test: TRUE, patterns: [] };
  return [
    {
      name,
      source: label,
      mode: mode ?? 'enforce',
      namespace: kind === NAMESPACED ? namespaceOf(source) : undefined,
      selector: selector ?? [],
      scopes: converted ?? tableOf(not(test), patterns, (isSpared) => (isFalse(isSpared) ? REJECT : ACCEPT)),
    },
  ];
}

function scopesOf(
  policy: Fields,
  match: Scoped,
  expressions: Expressions,
  conversion: Conversion,
): Map<string, Requirements> {
  const spec = policy.section('spec');
  spec.section('webhookConfiguration').ignore('timeoutSeconds');
  spec.ignore('autogen', 'auditAnnotations', 'variables');
  warnOfFailurePolicy(spec, conversion);
  conversion.leaveOut(spec, ['matchConditions']);
  conversion.leaveOutLogins(spec, ['credentials']);
  spec.refuse('images', "Countersign sees only the images in a pod's spec");
  const validations = spec.objects('validations').map((validation) => {
    validation.ignore('message', 'messageExpression', 'reason');
    return scoped(expressions.demand(validation), validation.placeOf('expression'), conversion);
  });
  if (validations.length === 0) throw spec.untranslatable('there are none', 'validations');
  const needsDigest = digestRequirements(spec.section('validationConfigurations'), conversion) !== ACCEPT;
  const tests: Test[] = [...validations.map(({ test }) => test), needsDigest ? { kind: 'pinned' } : TRUE];
  const demand = spec.reading('validations', () => demandOfContainers(joined('all', tests)));
  warnOfDemand(leavesOf(demand), spec, conversion);
  policy.finish();

  const verify = verifierOf(spec, expressions, conversion);
  const patterns = [match, ...validations].flatMap((each) => each.patterns);
  return tableOf(joined('any', [not(match.test), demand]), patterns, (test) =>
    spec.reading('validations', () => requirementsOfTest(test, verify)),
  );
}

function warnOfDemand(leaves: readonly Test[], spec: Fields, conversion: Conversion): void {
  const calls = leaves.flatMap((leaf) => (leaf.kind === 'verified' ? leaf.call : []));
  warnOfUnused(
    spec.parts('attestors'),
    calls.flatMap(({ attestors }) => attestors),
    conversion,
  );
  warnOfUnused(
    spec.parts('attestations'),
    calls.flatMap(({ attestation }) => attestation ?? []),
    conversion,
  );
  const conditions = leaves.flatMap((leaf) => (leaf.kind === 'payload' ? leaf.cel : []));
  const place = spec.placeOf('validations');
  if (conditions.length > 0)
    conversion.warn(
      place,
      'Kyverno reads the payload of one attestation, and the result needs each of that type to pass',
    );
  if (conditions.some((cel) => /\bstatement\.\??(?!\?|predicate|subject|_type)/.test(cel)))
    conversion.warn(
      place,
      'the payload is the whole statement, so a path in it that does not start with predicate finds nothing',
    );
}

function verifierOf(spec: Fields, expressions: Expressions, conversion: Conversion): Verify {
  return (call, count, payload) => {
    if (count > call.attestors.length)
      throw spec.untranslatable('one wants more attestors than it names', 'validations');
    const predicateType = call.attestation && predicateTypeOf(declared(spec, 'attestations', call.attestation));
    const attestation = predicateType ? ({ predicateType, select: 'any', ...payload } as const) : undefined;
    const parts = call.attestors.map((name) => {
      const attestor = declared(spec, 'attestors', name);
      const evaluate = (holder: Fields): string => expressions.text(holder);
      return conversion.orReject(attestor, () => convertDeclaredAttestor(attestor, attestation, conversion, evaluate));
    });
    warnOfRepeatedSigners(parts, count, spec.placeOf('validations'), conversion);
    return atLeast(count, parts);
  };
}

function matchesNoWorkload(constraints: Fields): boolean {
  const rules = constraints.objects('resourceRules');
  const hasWorkload = (rule: Fields): boolean =>
    rule.texts('resources').some((resource) => isWorkloadResource(resource, rule.texts('apiGroups')));
  return rules.length > 0 && !rules.some(hasWorkload);
}

function modeOf(spec: Fields): Mode {
  const actions = spec.texts('validationActions');
  if (actions.some((action) => !['Deny', 'Warn', 'Audit'].includes(action)))
    throw spec.untranslatable('expected Deny, Warn or Audit', 'validationActions');
  const evaluation = spec.section('evaluation');
  evaluation.choice('mode', ['Kubernetes']);
  evaluation.section('background').ignore('enabled');
  if (evaluation.section('admission').flag('enabled') === false) return 'audit';
  if (actions.length === 0 || actions.includes('Deny')) return 'enforce';
  return actions.includes('Warn') ? 'warn' : 'audit';
}

function selectorOf(constraints: Fields, conversion: Conversion): Selector {
  constraints.ignore('matchPolicy');
  conversion.leaveOut(constraints, ['objectSelector', 'excludeResourceRules']);
  for (const rule of constraints.objects('resourceRules')) {
    rule.ignore('apiGroups', 'apiVersions', 'operations', 'scope');
    conversion.leaveOut(rule, ['resourceNames']);
    if (!rule.texts('resources').some((each) => each === 'pods' || each === '*'))
      conversion.leaveOut(rule, ['resources']);
  }
  const selector = readSelector(constraints.section('namespaceSelector'));
  constraints.finish();
  return selector;
}

function matchOf(spec: Fields, expressions: Expressions, conversion: Conversion): Scoped {
  const entries = spec.objects('matchImageReferences').map((entry) => {
    const form = entry.oneOf(['glob', 'expression']);
    const test: Test = form === 'glob' ? { kind: 'named', glob: entry.requiredText(form) } : expressions.match(entry);
    if (leavesOf(test).some(({ kind }) => kind !== 'named'))
      throw entry.untranslatable('it may test only the name', form);
    entry.finish();
    return scoped(test, entry.placeOf(form), conversion);
  });
  const test =
    entries.length > 0
      ? joined(
          'any',
          entries.map((each) => each.test),
        )
      : TRUE;
  return { test, patterns: entries.flatMap(({ patterns }) => patterns) };
}

function scoped(test: Test, place: string, conversion: Conversion): Scoped {
  const patterns = globsOf(test).map((glob) => toPattern(glob, place, writtenImageReach));
  return { test, patterns: demandingPatterns(patterns, conversion) };
}

function declared(spec: Fields, key: string, name: string): Fields {
  const [found, duplicate] = spec.parts(key).filter((each) => each.text('name') === name);
  if (!found || duplicate) throw spec.untranslatable(`expected exactly one named ${quote(name)}`, key);
  return found;
}

function warnOfUnused(declarations: readonly Fields[], used: readonly string[], conversion: Conversion): void {
  for (const each of declarations)
    if (!used.includes(each.text('name') ?? '')) conversion.warn(each.place, 'no validation uses it');
}

function predicateTypeOf(attestation: Fields): string {
  attestation.refuse('referrer', 'only in-toto attestations are translated');
  const predicateType = attestation.section('intoto').requiredText('type');
  attestation.finish();
  return predicateType;
}
