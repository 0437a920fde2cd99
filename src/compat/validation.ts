import { evaluate } from '../convert/kyverno/cel/evaluate.ts';
import { settled, type Verification } from '../convert/kyverno/cel/values.ts';
import { InputError } from '../support/errors.ts';

function refuse(): never {
  throw new InputError('there is no policy around this expression');
}

/** Returns the attestors of a validation that wants one of them for every image, and otherwise undefined. */
export function parseValidation(expression: string): Verification | undefined {
  try {
    const value = evaluate(expression, { variable: refuse, configMap: refuse });
    const test = value.kind === 'every' ? settled(value.test, ({ kind }) => kind === 'listed' || undefined) : undefined;
    return test?.kind === 'verified' && test.count === 1 ? test.call : undefined;
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}
