// Converts Kyverno's ImageValidatingPolicy to Countersign policies. Its `attestors` and `attestations` are only
// declarations. The CEL in `validations` decides which of them an image must satisfy.
import type { Mode } from '../../policy/policy.ts';
import { quote } from '../../support/text.ts';
import { type Conversion, namespaceOf, type Source } from '../conversion.ts';
import { ACCEPT, allOf, anyOf, type Draft, REJECT, type Requirements } from '../draft.ts';
import type { Fields } from '../fields.ts';
import { writtenImageReach } from '../globs.ts';
import { readSelector, type Selector } from '../namespaces.ts';
import type { Attestation } from '../requirements.ts';
import { EVERYTHING, type Pattern, scopeTable, toPattern, warnOfWidening } from '../scopes.ts';
import { convertDeclaredAttestor } from './declared-attestors.ts';
import { digestRequirements, warnOfFailurePolicy } from './switches.ts';
import { parseValidation, type Validation } from './validation.ts';

const NAMESPACED = 'NamespacedImageValidatingPolicy';

export function convertImageValidating(conversion: Conversion): Draft[] {
  return conversion
    .take('policies.kyverno.io', ['ImageValidatingPolicy', NAMESPACED])
    .map((source) => convertPolicy(source, conversion));
}

function convertPolicy(source: Source, conversion: Conversion): Draft {
  const { name, label, kind, fields } = source;
  const spec = fields.section('spec');
  // Fail closed: a field that cannot be converted falls back to its strictest value.
  const mode = conversion.attempt(label, () => modeOf(spec));
  const selector = conversion.attempt(label, () => selectorOf(spec.section('matchConstraints'), conversion));
  const patterns = conversion.attempt(label, () => patternsOf(spec, conversion));
  const requirements =
    mode && selector && patterns ? conversion.orReject(fields, () => requirementsOf(spec, conversion)) : REJECT;
  return {
    name,
    source: label,
    mode: mode ?? 'enforce',
    namespace: kind === NAMESPACED ? namespaceOf(source) : undefined,
    selector: selector ?? [],
    scopes: scopeTable(patterns ?? [EVERYTHING], requirements, ACCEPT),
  };
}

function requirementsOf(spec: Fields, conversion: Conversion): Requirements {
  spec.section('webhookConfiguration').ignore('timeoutSeconds');
  spec.ignore('autogen', 'auditAnnotations');
  warnOfFailurePolicy(spec, conversion);
  conversion.leaveOut(spec, ['matchConditions']);
  conversion.leaveOutLogins(spec, ['credentials']);
  for (const key of ['variables', 'images']) spec.refuse(key, 'expressions are not translated');
  const validations = spec.objects('validations').map(readValidation);
  if (validations.length === 0) throw spec.untranslatable('there are none', 'validations');
  const attestors = validations.flatMap((each) => each.attestors);
  const attestations = validations.flatMap((each) => each.attestation ?? []);
  warnOfUnused(spec.parts('attestors'), attestors, conversion);
  warnOfUnused(spec.parts('attestations'), attestations, conversion);
  return allOf([
    ...validations.map((each) => convertValidation(each, spec, conversion)),
    digestRequirements(spec.section('validationConfigurations'), conversion),
  ]);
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

function patternsOf(spec: Fields, conversion: Conversion): Pattern[] {
  const patterns = spec.objects('matchImageReferences').map((each) => {
    each.refuse('expression', 'expressions are not translated');
    const glob = each.requiredText('glob');
    each.finish();
    return toPattern(glob, each.placeOf('glob'), writtenImageReach);
  });
  warnOfWidening(patterns, conversion);
  return patterns.length > 0 ? patterns : [EVERYTHING];
}

function readValidation(validation: Fields): Validation {
  validation.ignore('message', 'messageExpression', 'reason');
  const found = parseValidation(validation.requiredText('expression'));
  if (found) return found;
  throw validation.untranslatable(
    'only images.containers.map(image, verifyImageSignatures(image, […])).all(e, e > 0) and its twin for attestations are translated',
    'expression',
  );
}

function convertValidation(validation: Validation, spec: Fields, conversion: Conversion): Requirements {
  const attestation =
    validation.attestation === undefined
      ? undefined
      : attestationOf(declared(spec, 'attestations', validation.attestation));
  const attestors = validation.attestors.map((name) => declared(spec, 'attestors', name));
  return anyOf(
    attestors.map((each) => conversion.orReject(each, () => convertDeclaredAttestor(each, attestation, conversion))),
  );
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

function attestationOf(attestation: Fields): Attestation {
  attestation.refuse('referrer', 'only in-toto attestations are translated');
  const predicateType = attestation.section('intoto').requiredText('type');
  attestation.finish();
  return { predicateType, select: 'any' };
}
