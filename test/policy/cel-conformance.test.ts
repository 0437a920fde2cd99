// Runs the CEL specification's own conformance tests. Each must give its value, or be refused when the policy loads.
import { tests } from '@bufbuild/cel-spec/testdata/conformance.js';
import { describe, expect, test } from 'vitest';
import { compileExpression } from '../../src/policy/expressions/cel.ts';
import { resetCost } from '../../src/policy/expressions/cel/cost.ts';
import { CelError, Type, UnsignedInt } from '../../src/policy/expressions/cel/values.ts';

/** For each file of tests that is run, how many of them load. A change that makes more of them refused fails here. */
const LOADING = {
  basic: 36,
  bindings_ext: 5,
  comparisons: 312,
  conversions: 108,
  fields: 49,
  fp_math: 29,
  integer_math: 61,
  lists: 39,
  logic: 21,
  macros: 43,
  macros2: 46,
  optionals: 47,
  parse: 168,
  plumbing: 5,
  string: 51,
  string_ext: 179,
  timestamps: 74,
};

const needsMessage = (each) => /objectValue|TestAllTypes|google\.protobuf\.\w+ ?\{/.test(JSON.stringify(each));

const READERS = {
  int64Value: BigInt,
  uint64Value: (text) => new UnsignedInt(BigInt(text)),
  doubleValue: Number,
  stringValue: String,
  boolValue: Boolean,
  nullValue: () => null,
  bytesValue: (text) => Buffer.from(text, 'base64'),
  typeValue: (name) => new Type(name),
  listValue: ({ values = [] }) => values.map(read),
  mapValue: ({ entries = [] }) => new Map(entries.map(({ key, value }) => [read(key), read(value)])),
};

function read(value) {
  const [[kind, content]] = Object.entries(value);
  return READERS[kind](content);
}

/** A form in which `toEqual` sees every difference of type and content. */
function plain(value) {
  if (value instanceof UnsignedInt) return { uint: value.value };
  if (value instanceof Uint8Array) return { bytes: [...value] };
  if (value instanceof Map) return new Set([...value].map(plain));
  return Array.isArray(value) ? value.map(plain) : value;
}

/** A test's variables come in through `predicate`. */
function outcomeOf({ expr, bindings = {} }) {
  const names = Object.keys(bindings).filter((name) => !name.includes('.'));
  const source = names.reduce((body, name) => `cel.bind(${name}, predicate.${name}, ${body}\n)`, expr);
  let program;
  try {
    program = compileExpression(source);
  } catch {
    return 'refused';
  }
  resetCost();
  try {
    return {
      value: plain(
        program.run({ predicate: Object.fromEntries(names.map((name) => [name, read(bindings[name].value)])) }),
      ),
    };
  } catch (error) {
    if (error instanceof CelError) return 'error';
    throw error;
  }
}

describe.each(Object.entries(LOADING))('%s', (file, loading) => {
  const results = tests.suites
    .find(({ name }) => name === file)
    .suites.flatMap((section) => section.tests ?? [])
    .map(({ original }) => original)
    // A policy has no variables with dots in their names, and no container in which to look them up.
    .filter(
      (each) =>
        !needsMessage(each) &&
        !each.container &&
        !Object.keys(each.bindings ?? {})
          .join()
          .includes('.'),
    )
    .map((each) => ({
      expr: each.expr,
      expected: each.evalError ? 'error' : { value: plain(read(each.value ?? { boolValue: true })) },
      actual: outcomeOf(each),
    }));
  const loaded = results.filter(({ actual }) => actual !== 'refused');

  test('gives no wrong result', () => {
    expect(loaded.map(({ expr, actual }) => [expr, actual])).toEqual(
      loaded.map(({ expr, expected }) => [expr, expected]),
    );
  });

  test('loads as many as it should', () => expect(loaded.length).toBeGreaterThanOrEqual(loading));
});
