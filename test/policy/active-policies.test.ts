import { expect, test } from 'vitest';
import { compilePolicy } from '../../src/policy/compile/policy.ts';
import { ActivePolicies } from '../../src/policy/in-force/active-policies.ts';
import { scoped, sourceOf } from '../support/judge.ts';

test('a request that waits for one policy does not slip between another and its replacement', async () => {
  const gates = { base: Promise.withResolvers(), second: Promise.withResolvers() };
  const store = new ActivePolicies(async (source) => (await gates[source.name]?.promise, compilePolicy(source)));
  const add = (name) => {
    const loaded = Promise.withResolvers();
    store.update(name, {
      uid: name,
      source: sourceOf({ 'policy.json': scoped({}) }, { name }),
      onLoaded: loaded.resolve,
    });
    return loaded.promise;
  };
  await add('first');
  const base = add('base');
  const waiting = store.policiesFor('default');
  add('second');
  store.remove('first');
  gates.base.resolve();
  await base;
  setTimeout(gates.second.resolve, 20);
  expect((await waiting).map(({ name }) => name)).toEqual(['base', 'second']);
});
