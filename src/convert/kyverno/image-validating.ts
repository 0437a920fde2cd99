// In an ImageValidatingPolicy, attestors and attestations only declare. The CEL in `validations` decides.
import type { Mode } from '../../policy/policy.ts';
import { quote } from '../../support/text.ts';
import { type Conversion, namespaceOf, type Source } from '../conversion.ts';
import { ACCEPT, allOf, anyOf, type Draft, type Requirements } from '../draft.ts';
import type { Fields } from '../fields.ts';
import { writtenImageReach } from '../globs.ts';
import { readSelector, type Selector } from '../namespaces.ts';
import type { Attestation } from '../requirements.ts';
import { EVERYTHING, type Pattern, scopeTable, toPattern, warnOfGrowth } from '../scopes.ts';
import { convertDeclaredAttestor } from './declared-attestors.ts';
import { digestRequirements, warnOfFailurePolicy } from './policies.ts';

const NAMESPACED = 'NamespacedImageValidatingPolicy';
const CONTAINERS = String.raw`images\.(?:containers|initContainers|ephemeralContainers)`;
/** The one form that is translated, with its spaces removed. */
const VALIDATION = new RegExp(
  String.raw`^(?:${CONTAINERS}|\(${CONTAINERS}(?:\+${CONTAINERS})*\))\.map\((?<image>\w+),` +
    String.raw`(?:verifyImageSignatures\(\k<image>|verifyAttestationSignatures\(\k<image>,attestations\.(?<attestation>\w+)),` +
    String.raw`\[(?<attestors>attestors\.\w+(?:,attestors\.\w+)*),?\]\)\)\.all\((?<count>\w+),\k<count>(?:>0|>=1)\)$`,
);

export function convertImageValidating(conversion: Conversion): Draft[] {
  return conversion
    .take('policies.kyverno.io', ['ImageValidatingPolicy', NAMESPACED])
    .map((source) => convertPolicy(source, conversion));
}

function convertPolicy(source: Source, conversion: Conversion): Draft {
  const { name, label, kind, fields } = source;
  // Until they are read, the strictest values stand.
  let mode: Mode = 'enforce';
  let selector: Selector = [];
  let patterns = [EVERYTHING];
  const requirements = conversion.orReject(fields, () => {
    const spec = fields.section('spec');
    mode = modeOf(spec);
    selector = selectorOf(spec.section('matchConstraints'), conversion);
    patterns = patternsOf(spec);
    warnOfGrowth(patterns, conversion);
    spec.section('webhookConfiguration').ignore('timeoutSeconds');
    spec.ignore('autogen', 'auditAnnotations');
    warnOfFailurePolicy(spec, conversion);
    conversion.leaveOut(spec, ['matchConditions']);
    if (spec.has('credentials'))
      conversion.warn(spec.placeOf('credentials'), "give these logins in the chart's registryCredentials");
    for (const key of ['variables', 'images']) spec.refuse(key, 'expressions are not translated');
    const validations = spec.objects('validations').map((each) => convertValidation(each, spec, conversion));
    if (validations.length === 0) throw spec.untranslatable('there are none', 'validations');
    for (const key of ['attestors', 'attestations']) warnOfUnused(spec, key, conversion);
    return allOf([...validations, digestRequirements(spec.section('validationConfigurations'))]);
  });
  const namespace = kind === NAMESPACED ? namespaceOf(source) : undefined;
  return { name, source: label, mode, namespace, selector, scopes: scopeTable(patterns, requirements, ACCEPT) };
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
  return readSelector(constraints.section('namespaceSelector'));
}

function patternsOf(spec: Fields): Pattern[] {
  const patterns = spec.objects('matchImageReferences').map((each) => {
    each.refuse('expression', 'expressions are not translated');
    return toPattern(each.requiredText('glob'), each.placeOf('glob'), writtenImageReach);
  });
  return patterns.length > 0 ? patterns : [EVERYTHING];
}

function convertValidation(validation: Fields, spec: Fields, conversion: Conversion): Requirements {
  validation.ignore('message', 'messageExpression', 'reason');
  const found = VALIDATION.exec(validation.requiredText('expression').replace(/\s+/g, ''))?.groups;
  if (!found?.attestors)
    throw validation.untranslatable(
      'only images.containers.map(image, verifyImageSignatures(image, […])).all(e, e > 0) and its twin for attestations are translated',
      'expression',
    );
  const attestation =
    found.attestation === undefined ? undefined : attestationOf(declared(spec, 'attestations', found.attestation));
  const attestors = found.attestors
    .split(',')
    .map((each) => declared(spec, 'attestors', each.replace('attestors.', '')));
  return anyOf(
    attestors.map((each) => conversion.orReject(each, () => convertDeclaredAttestor(each, attestation, conversion))),
  );
}

function declared(spec: Fields, key: string, name: string): Fields {
  const [found, twin] = spec.parts(key).filter((each) => each.text('name') === name);
  if (!found || twin) throw spec.untranslatable(`expected exactly one named ${quote(name)}`, key);
  return found;
}

function warnOfUnused(spec: Fields, key: string, conversion: Conversion): void {
  const expressions = spec.objects('validations').map((each) => each.requiredText('expression').replace(/\s+/g, ''));
  const used = expressions.flatMap((expression) => expression.match(/attest\w+\.\w+/g) ?? []);
  for (const each of spec.parts(key))
    if (!used.includes(`${key}.${each.text('name') ?? ''}`)) conversion.warn(each.place, 'no validation uses it');
}

function attestationOf(attestation: Fields): Attestation {
  attestation.refuse('referrer', 'only in-toto attestations are translated');
  const predicateType = attestation.section('intoto').requiredText('type');
  attestation.finish();
  return { predicateType, select: 'any' };
}
