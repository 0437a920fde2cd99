import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseChallenges, preferredChallenge } from '../../src/registry/auth/challenge.ts';

test('challenges survive being written and read, whatever their values hold', async () => {
  const name = fc.stringMatching(/^[a-z][a-z_]{0,8}$/);
  const challenge = fc.record({
    scheme: name,
    parameters: fc.uniqueArray(fc.tuple(name, fc.string()), { selector: ([key]) => key }),
  });
  await fc.assert(
    fc.property(fc.array(challenge), fc.constantFrom(',', ', ', ' , '), (challenges, comma) => {
      const parameter = ([key, value]) => `${key.toUpperCase()}="${value.replace(/["\\]/g, '\\$&')}"`;
      const header = challenges
        .map(({ scheme, parameters }) => `${scheme.toUpperCase()} ${parameters.map(parameter).join(comma)}`)
        .join(comma);
      expect(parseChallenges(header)).toEqual(
        challenges.map(({ scheme, parameters }) => ({ scheme, parameters: new Map(parameters) })),
      );
    }),
  );
});

test('any text gives no challenge, or one that can be answered', async () => {
  await fc.assert(
    fc.property(fc.string({ unit: fc.constantFrom('Bearer', 'Basic', 'realm', ...' =",\\x') }), (header) => {
      const challenge = preferredChallenge(header);
      expect(challenge === undefined || challenge.scheme === 'basic' || challenge.parameters.has('realm')).toBe(true);
    }),
  );
});

test('Bearer is preferred, and a value need not be quoted', () => {
  const { scheme, parameters } = preferredChallenge(
    'Basic realm="a", Bearer realm=https://auth.example/t,scope="repository:a:pull,push"',
  );
  expect(scheme).toBe('bearer');
  expect([...parameters.values()]).toEqual(['https://auth.example/t', 'repository:a:pull,push']);
});
