// Turns what an ImageValidatingPolicy's validations demand of an image into a table of scopes and their requirements.
import { InputError } from '../../support/errors.ts';
import { quote } from '../../support/text.ts';
import { allOf, anyOf, EVERY_IMAGE, type Requirements } from '../draft.ts';
import { encloses } from '../globs.ts';
import type { Attestation } from '../requirements.ts';
import type { Pattern } from '../scopes.ts';
import { FALSE, joined, type Test, TRUE, type Verification } from './cel/values.ts';

/** Returns the requirements that at least `count` of the call's attestors have signed. */
export type Verify = (
  call: Verification,
  count: number,
  payload?: Pick<Attestation, 'conditions' | 'select'>,
) => Requirements;

export function leavesOf(test: Test): Test[] {
  if (test.kind === 'not') return leavesOf(test.of);
  return test.kind === 'all' || test.kind === 'any' ? test.of.flatMap(leavesOf) : [test];
}

export function globsOf(test: Test): string[] {
  return [...new Set(leavesOf(test).flatMap((leaf) => (leaf.kind === 'named' ? leaf.glob : [])))];
}

/** `patterns` has the scopes of each glob in `test`. A scope that repeats the one around it is left out. */
export function tableOf(
  test: Test,
  patterns: readonly Pattern[],
  requirementsOf: (test: Test) => Requirements,
): Map<string, Requirements> {
  // The scope `host/app` also covers `host/app/x`, which a pattern for that repository alone does not.
  const own = patterns.flatMap(({ scopes, isRepository }) =>
    scopes.flatMap((scope) => (isRepository ? [scope, `${scope}/*`] : scope)),
  );
  const table = new Map(
    [EVERY_IMAGE, ...own].map((scope) => [scope, requirementsOf(within(scope, test, patterns, true))]),
  );
  const repeats = ([scope, requirements]: [string, Requirements]): boolean => {
    const around = [...table].filter(([other]) => other !== scope && encloses(other, scope));
    return around.length > 0 && around.every(([, others]) => JSON.stringify(others) === JSON.stringify(requirements));
  };
  return new Map([...table].filter((entry) => !repeats(entry)));
}

/**
 * Settles each test of the name, for the images whose narrowest scope is `scope`. Where some of them may match and
 * others not, the answer is the one that demands more. `helps` is true if a match makes the whole easier to meet.
 */
function within(scope: string, test: Test, patterns: readonly Pattern[], helps: boolean): Test {
  if (test.kind === 'named') {
    const covering = patterns.filter((pattern) => pattern.written === test.glob && covers(pattern, scope));
    return (helps ? covering.some(({ isExact }) => isExact) : covering.length > 0) ? TRUE : FALSE;
  }
  if (test.kind === 'not' && test.of.kind === 'named')
    return within(scope, test.of, patterns, !helps) === TRUE ? FALSE : TRUE;
  if (test.kind !== 'all' && test.kind !== 'any') return test;
  const parts = test.of.map((part) => within(scope, part, patterns, helps));
  const deciding = test.kind === 'all' ? 'any' : 'all';
  const decided = parts.find((part) => part.kind === deciding && part.of.length === 0);
  return decided ?? joined(test.kind, parts);
}

function covers({ scopes, isRepository }: Pattern, scope: string): boolean {
  return scopes.some((own) => encloses(own, scope) && !(isRepository && scope.startsWith(`${own}/`)));
}

/**
 * Converts a test that no longer asks about the name. `calls` are all the verifications in the policy: a payload is that
 * of whichever attestation one of them verified last, so here every attestation that they verify must pass.
 */
export function requirementsOfTest(test: Test, calls: readonly Verification[], verify: Verify): Requirements {
  const convert = (part: Test): Requirements => requirementsOfTest(part, calls, verify);
  if (test.kind === 'any') return anyOf(test.of.map(convert));
  if (test.kind === 'not' || test.kind === 'named') {
    if (test.kind === 'not' && test.of.kind === 'payload') return convert({ ...test.of, cel: `!${test.of.cel}` });
    throw new InputError('a demand that an image lacks a signature or a digest is not translated');
  }
  if (test.kind === 'pinned') return [{ type: 'pinnedByDigest' }];
  if (test.kind === 'verified') return verify(test.call, test.count);

  const parts = test.kind === 'all' ? test.of : [test];
  const payloads = Map.groupBy(
    parts.filter((part) => part.kind === 'payload'),
    ({ attestation }) => attestation,
  );
  const withConditions = [...payloads].flatMap(([name, tests]) => {
    const verifying = calls.filter(({ attestation }) => attestation === name);
    if (verifying.length === 0) throw new InputError(`it reads the payload of ${quote(name)}, which nothing verifies`);
    const conditions = tests.map(({ cel }) => ({ expression: cel }));
    return verifying.map((call) => verify(call, 1, { conditions, select: 'all' }));
  });
  const isRepeated = (part: Test): boolean =>
    part.kind === 'payload' ||
    (part.kind === 'verified' && part.count === 1 && payloads.has(part.call.attestation ?? ''));
  return allOf([...parts.filter((part) => !isRepeated(part)).map(convert), ...withConditions]);
}
