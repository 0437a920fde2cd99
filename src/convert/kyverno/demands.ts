// Turns what an ImageValidatingPolicy's validations demand of an image into a table of scopes and their requirements.
import { InputError } from '../../support/errors.ts';
import { quote } from '../../support/text.ts';
import { allOf, anyOf, EVERY_IMAGE, type Requirements } from '../draft.ts';
import { encloses } from '../globs.ts';
import type { Attestation } from '../requirements.ts';
import type { Pattern } from '../scopes.ts';
import { IMAGE_LISTS } from './cel/operators.ts';
import { hasEveryPartOf, partsOf, settled, type Test, type Verification } from './cel/values.ts';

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

/**
 * Returns what is demanded of the images of a pod's `containers`. Countersign asks the same of every image of a pod, so
 * this throws if more is demanded of another list.
 */
export function demandOfContainers(test: Test): Test {
  const demandOf = (list: string): Test =>
    settled(test, (leaf) => (leaf.kind === 'listed' ? leaf.list === list : undefined));
  const demand = demandOf('containers');
  const stricter = IMAGE_LISTS.find((list) => !hasEveryPartOf('all', demand, demandOf(list)));
  if (stricter === undefined) return demand;
  throw new InputError(
    `they ask something of ${stricter} alone, and Countersign asks the same of every image of a pod`,
  );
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
  const table = new Map([EVERY_IMAGE, ...own].map((scope) => [scope, requirementsOf(within(scope, test, patterns))]));
  const repeats = ([scope, requirements]: [string, Requirements]): boolean => {
    const around = [...table].filter(([other]) => other !== scope && encloses(other, scope));
    return around.length > 0 && around.every(([, others]) => JSON.stringify(others) === JSON.stringify(requirements));
  };
  return new Map([...table].filter((entry) => !repeats(entry)));
}

/**
 * Settles each test of the name, for the images whose narrowest scope is `scope`. Where some of them may match and
 * others not, the answer is the one that demands more.
 */
function within(scope: string, test: Test, patterns: readonly Pattern[]): Test {
  return settled(test, (leaf, isNegated) => {
    if (leaf.kind !== 'named') return undefined;
    const covering = patterns.filter((pattern) => pattern.written === leaf.glob && covers(pattern, scope));
    return isNegated ? covering.length > 0 : covering.some(({ isExact }) => isExact);
  });
}

function covers({ scopes, isRepository }: Pattern, scope: string): boolean {
  return scopes.some((own) => encloses(own, scope) && !(isRepository && scope.startsWith(`${own}/`)));
}

/** Converts a test that no longer asks about the image's name or its list. */
export function requirementsOfTest(whole: Test, verify: Verify): Requirements {
  const conjuncts = partsOf('all', whole);
  /**
   * A payload is that of whichever attestation was verified last. So the conditions bind every verification that must
   * pass or, if none must, the one that does.
   */
  const withConditions = (name: string, tests: readonly { readonly cel: string }[]): Requirements => {
    const conditions = tests.map(({ cel }) => ({ expression: cel }));
    const convertEach = (leaves: readonly Test[]): Requirements[] =>
      leaves.flatMap((leaf) =>
        leaf.kind === 'verified' && leaf.call.attestation === name
          ? [verify(leaf.call, 1, { conditions, select: 'all' })]
          : [],
      );
    const certain = convertEach(conjuncts);
    if (certain.length > 0) return allOf(certain);
    const possible = convertEach(leavesOf(whole));
    if (possible.length === 0) throw new InputError(`it reads the payload of ${quote(name)}, which nothing verifies`);
    return anyOf(possible);
  };

  const convert = (test: Test): Requirements => {
    if (test.kind === 'any') return anyOf(test.of.map(convert));
    if (test.kind === 'pinned') return [{ type: 'pinnedByDigest' }];
    if (test.kind === 'verified') return verify(test.call, test.count);
    if (test.kind === 'not' && test.of.kind === 'payload') return convert({ ...test.of, cel: `!${test.of.cel}` });
    if (test.kind !== 'all' && test.kind !== 'payload')
      throw new InputError('a demand that an image lacks a signature or a digest is not translated');
    const parts = partsOf('all', test);
    const payloads = Map.groupBy(
      parts.filter((part) => part.kind === 'payload'),
      ({ attestation }) => attestation,
    );
    // The requirement with the conditions also does the verifying.
    const isRepeated = (part: Test): boolean =>
      part.kind === 'payload' ||
      (test === whole && part.kind === 'verified' && part.count === 1 && payloads.has(part.call.attestation ?? ''));
    return allOf([
      ...parts.filter((part) => !isRepeated(part)).map(convert),
      ...[...payloads].map(([name, tests]) => withConditions(name, tests)),
    ]);
  };
  return convert(whole);
}
