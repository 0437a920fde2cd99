// Programs may import the modules that release 0.2.0 had in dist/. The fixture lists their exports, and the members of
// their classes as `Class.static` and `Class#method`.
import path from 'node:path';
import { expect, test } from 'vitest';
import released from '../fixtures/modules-0.2.0.json' with { type: 'json' };
import { must, PROJECT } from '../support/process.ts';

/** Runs in plain Node, as such a program would. */
const LIST_MISSING = `
  import { json } from 'node:stream/consumers';
  for (const [file, names] of Object.entries(await json(process.stdin))) {
    const module = await import('./' + file).catch((error) => console.log(file, error.code));
    for (const name of module && names ? names.split(' ') : []) {
      const [exported, member] = name.split(/[.#]/);
      const holder = name.includes('#') ? module[exported]?.prototype : module[exported];
      if (member ? !(member in Object(holder)) : !(exported in module)) console.log(file, name);
    }
  }
`;

const missingOf = (modules) =>
  must(process.execPath, ['--input-type=module', '--eval', LIST_MISSING], {
    cwd: path.join(PROJECT, 'dist'),
    input: JSON.stringify(modules),
  });

test('every name of 0.2.0 can be imported from its path', async () => {
  expect(await missingOf(released)).toBe('');
});

test("parseValidation still reads Kyverno's usual form, and no other", async () => {
  const { parseValidation } = await import(path.join(PROJECT, 'dist/convert/kyverno/validation.js'));
  const usual =
    "images.containers.map(i, verifyAttestationSignatures(i, attestations.a, [attestors['b']])).all(e, e > 0)";
  expect(parseValidation(usual)).toEqual({ attestors: ['b'], attestation: 'a' });
  expect(parseValidation(`${usual} && variables.more`)).toBeUndefined();
});

test('a missing module, name or method would be noticed', async () => {
  expect((await missingOf({ 'gone.js': '', 'receipts/ledger.js': 'gone Ledger#gone' })).trim().split('\n')).toEqual([
    'gone.js ERR_MODULE_NOT_FOUND',
    'receipts/ledger.js gone',
    'receipts/ledger.js Ledger#gone',
  ]);
});
