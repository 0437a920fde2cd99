// Release 0.2.0 offered CEL's strict conversions for an environment of cel-js.
import { type Environment, EvaluationError } from '@marcbachmann/cel-js';
import { Duration as LibraryDuration } from '@marcbachmann/cel-js/evaluator';
import { CONVERSIONS } from '../policy/expressions/cel/conversions.ts';
import { Duration, NANOS_PER_SECOND, Timestamp } from '../policy/expressions/cel/values.ts';
import { messageOf } from '../support/errors.ts';

const NAMES = ['int', 'uint', 'double', 'string', 'timestamp', 'duration'];

/** Returns `intStrict` for `int`, and so on. Any other name is returned unchanged. */
export function strictName(name: string): string {
  return NAMES.includes(name) ? `${name}Strict` : name;
}

export function registerConversions(environment: Environment): void {
  for (const [signature, convert] of Object.entries(CONVERSIONS)) {
    const strict = signature.replace(/^\w+/, strictName);
    if (strict === signature) continue;
    environment.registerFunction(strict, (value: unknown) => {
      try {
        return toLibrary(convert((value instanceof Date ? Timestamp.of(value) : value) as never));
      } catch (error) {
        throw new EvaluationError(messageOf(error));
      }
    });
  }
}

function toLibrary(value: unknown): unknown {
  if (value instanceof Timestamp) return value.toDate();
  if (!(value instanceof Duration)) return value;
  return new LibraryDuration(value.nanos / NANOS_PER_SECOND, Number(value.nanos % NANOS_PER_SECOND));
}
