import path from 'node:path';
import { expect, test } from 'vitest';
import { must, PROJECT } from '../support/process.ts';

/** The @peculiar/asn1-* packages that a new process has loaded after importing both readers and running `code`. */
async function loadedAfter(code) {
  const script = `
    import { createRequire } from 'node:module';
    import { readOcspResponse } from './x509/ocsp.ts';
    import { readTimestamp } from './x509/timestamp.ts';
    import './sigstore/cosign.ts';
    import './notation/verify.ts';
    try { ${code} } catch {}
    console.log(Object.keys(createRequire(process.cwd() + '/').cache).join(' '));`;
  const files = await must(process.execPath, ['--input-type=module', '--eval', script], {
    cwd: path.join(PROJECT, 'src/signature'),
  });
  return new Set(files.match(/(?<=@peculiar\/)asn1-[\w-]+/g));
}

test('importing the verifiers loads no ASN.1 schema package', async () => {
  expect(await loadedAfter('')).toEqual(new Set());
});

test.each([
  ['readTimestamp', 'asn1-tsp'],
  ['readOcspResponse', 'asn1-ocsp'],
])('%s loads %s', async (reader, needed) => {
  expect(await loadedAfter(`${reader}(Buffer.of())`)).toContain(needed);
});
