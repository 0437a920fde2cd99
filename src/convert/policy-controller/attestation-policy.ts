// Converts the `policy` of an attestation, which is CUE or Rego over the whole in-toto statement, to CEL conditions.
import { compilePattern } from '../../policy/expressions/pattern.ts';
import { InputError, messageOf } from '../../support/errors.ts';
import { quote } from '../../support/text.ts';
import { celDiffers, celField, celLiteral } from '../cel-text.ts';
import { configMapIn } from '../config-map-input.ts';
import type { Conversion } from '../conversion.ts';
import type { Fields } from '../fields.ts';
import { type Constraint, type Field, type Literal, parseCue } from './cue.ts';

const WRITE_IT_IN_CEL =
  "take the policy out of the source, convert again, and add its rule to the result as CEL in an attested requirement's conditions";

export function conditionsOf(policy: Fields, predicateType: string, conversion: Conversion): { expression: string }[] {
  if (policy.choice('type', ['cue', 'rego']) !== 'cue')
    throw policy.untranslatable(`Rego is not translated; ${WRITE_IT_IN_CEL}`);
  const source = sourceOf(policy, conversion);
  try {
    const fields = parseCue(source).filter((field) => !restatesType(field, predicateType));
    const other = fields.find(({ name }) => name !== 'predicate' && name !== 'predicateType');
    if (other) throw new InputError(`it has ${quote(other.name)} beside predicate and predicateType`);
    if (fields.some(({ name }) => name === 'predicate'))
      conversion.warn(policy.place, 'CUE passes a field that is missing, and the result needs each field to be there');
    if (fields.some(({ name, constraint }) => name === 'predicateType' && isLiteral(constraint)))
      conversion.warn(policy.place, `its predicateType is not ${quote(predicateType)}, so no attestation can pass`);
    return fields.flatMap((field) => testsOfField(field, 'statement')).map((expression) => ({ expression }));
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    const why = `only CUE that compares fields with literals is translated, and ${messageOf(error)}`;
    throw policy.untranslatable(`${why}; ${WRITE_IT_IN_CEL}`);
  }
}

function sourceOf(policy: Fields, conversion: Conversion): string {
  policy.refuse('remote', 'a remote policy is not fetched; put its text in data');
  if (policy.oneOf(['data', 'configMapRef']) === 'data') return policy.requiredText('data');
  const reference = policy.section('configMapRef');
  const { data } = configMapIn(
    { name: reference.requiredText('name'), namespace: reference.text('namespace') },
    conversion,
  );
  const text = data[reference.requiredText('key')];
  if (typeof text !== 'string') throw reference.untranslatable('the ConfigMap has no such entry', 'key');
  return text;
}

function isLiteral(constraint: Constraint): constraint is Constraint & { kind: 'bound' } {
  return constraint.kind === 'bound' && constraint.operator === '==';
}

function restatesType({ name, constraint }: Field, predicateType: string): boolean {
  return name === 'predicateType' && isLiteral(constraint) && constraint.value === predicateType;
}

/** Returns CEL expressions that must all hold. */
function testsOfField({ name, isOptional, constraint }: Field, holder: string): string[] {
  const tests = testsOf(constraint, holder + celField(name));
  return isOptional ? tests.map((test) => `!(${celLiteral(name)} in ${holder}) || (${test})`) : tests;
}

function testsOf(constraint: Constraint, value: string): string[] {
  switch (constraint.kind) {
    case 'struct': {
      const isProven = constraint.fields.some(({ isOptional }) => !isOptional);
      return [
        ...(isProven ? [] : [`type(${value}) == map`]),
        ...constraint.fields.flatMap((field) => testsOfField(field, value)),
      ];
    }
    case '&':
      return constraint.of.flatMap((part) => testsOf(part, value));
    case '|': {
      const alternatives = constraint.of.map((part) =>
        testsOf(part, value)
          .map((test) => `(${test})`)
          .join(' && '),
      );
      return [alternatives.join(' || ')];
    }
    case 'type':
      return [typeTest(constraint.name, value)];
    case 'bound':
      return [boundTest(constraint.operator, constraint.value, value)];
  }
}

function typeTest(name: string, value: string): string {
  if (name === '_') return `type(${value}) == type(${value})`;
  if (name === 'int') return `type(${value}) == double && double(int(${value})) == ${value}`;
  return `type(${value}) == ${name === 'number' ? 'double' : name}`;
}

function boundTest(operator: string, bound: Literal, value: string): string {
  const literal = celLiteral(bound);
  if (operator === '!=' && bound !== null) return celDiffers(value, literal);
  if (!operator.endsWith('~')) return `${value} ${operator} ${literal}`;
  compilePattern(String(bound));
  return `${operator === '!~' ? '!' : ''}${value}.matches(${literal})`;
}
