// The expressions of one ImageValidatingPolicy, each read for what its place in the policy needs.
import { InputError } from '../../../support/errors.ts';
import { quote } from '../../../support/text.ts';
import { configMapIn } from '../../config-map-input.ts';
import type { Conversion } from '../../conversion.ts';
import type { Fields } from '../../fields.ts';
import { evaluate, type Surroundings } from './evaluate.ts';
import { type Test, textOf, toTest, type Value } from './values.ts';

/** Variables that each use the one before twice grow very fast. */
const MAX_VALUE_LENGTH = 2 ** 18;

export class Expressions {
  readonly #spec: Fields;
  readonly #surroundings: Surroundings;
  /** A variable that is still being evaluated has no value yet. */
  readonly #variables = new Map<string, Value | undefined>();

  constructor(spec: Fields, conversion: Conversion) {
    this.#spec = spec;
    this.#surroundings = {
      variable: (name) => this.#variable(name),
      configMap: (namespace, name) => configMapIn({ namespace, name }, conversion),
    };
  }

  /** Returns what a validation demands of every image. */
  demand(validation: Fields): Test {
    return this.#read(validation, undefined, (value) => {
      if (value.kind === 'every') return value.test;
      if (value.kind === 'constant') return toTest(value);
      throw new InputError("it is not a demand on each of the pod's images, such as images.containers.all(…)");
    });
  }

  /** Returns which images an entry of `matchImageReferences` matches. */
  match(entry: Fields): Test {
    return this.#read(entry, 'ref', toTest);
  }

  /** Returns the text that an attestor's `expression` gives, such as a key. */
  text(holder: Fields): string {
    return this.#read(holder, undefined, (value) => {
      const text = textOf(value);
      if (text === undefined)
        throw new InputError('its value is known only in a cluster; write that value in its place');
      return text;
    });
  }

  #read<T>(holder: Fields, imageName: string | undefined, convert: (value: Value) => T): T {
    const expression = holder.requiredText('expression');
    return holder.reading('expression', () => convert(evaluate(expression, this.#surroundings, imageName)));
  }

  /** As in Kyverno, a variable is evaluated only once something reads it. */
  #variable(name: string): Value {
    const known = this.#variables.get(name);
    if (known) return known;
    const [definition, twin] = this.#spec.parts('variables').filter((each) => each.text('name') === name);
    if (!definition || twin || this.#variables.has(name))
      throw new InputError(`expected one variable named ${quote(name)}, which does not read itself`);
    this.#variables.set(name, undefined);
    try {
      const value = this.#read(definition, undefined, (each) => each);
      const length = JSON.stringify(value, (_, each: unknown) => (typeof each === 'bigint' ? 0 : each)).length;
      if (length > MAX_VALUE_LENGTH) throw definition.untranslatable('its value is too large');
      this.#variables.set(name, value);
      return value;
    } catch (error) {
      this.#variables.delete(name);
      throw error;
    }
  }
}
