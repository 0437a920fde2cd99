import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { formatReference, parseImage, parseReference, spellOut, pinnedSpelling } from '../../src/image/reference.ts';
import { InputError } from '../../src/support/errors.ts';

const DIGEST = `sha256:${'a'.repeat(64)}`;

test.each([
  ['busybox', 'docker.io/library/busybox:latest'],
  ['team/app:1', 'docker.io/team/app:1'],
  ['localhost/app', 'localhost/app:latest'],
  ['localhost:5000', 'docker.io/library/localhost:5000'],
  ['index.docker.io/busybox', 'docker.io/library/busybox:latest'],
  ['Registry-1.Docker.IO:443/library/busybox', 'docker.io/library/busybox:latest'],
  ['Example.COM:00443/a__b/c--d.e:V1', 'example.com/a__b/c--d.e:V1'],
  ['example.com:05000/a', 'example.com:5000/a:latest'],
  ['10.0.0.1:5000/a', '10.0.0.1:5000/a:latest'],
  [`a.b/c@${DIGEST}`, `a.b/c@${DIGEST}`],
  [`a.b/c:1@${DIGEST}`, `a.b/c:1@${DIGEST}`],
])('%s means %s', (written, canonical) => {
  expect(formatReference(parseImage(written))).toBe(canonical);
});

test.each([
  ['', 'empty'],
  ['example.com/App', 'lower case'],
  ['example.com/a//b', 'malformed'],
  ['example.com/../b', 'malformed'],
  ['example.com/a:', 'tag'],
  ['example.com/a:-x', 'tag'],
  ['example.com/a:1\n', 'tag'],
  [' example.com/a', 'host'],
  ['example.com./a', 'host'],
  ['example.com:70000/a', 'host'],
  ['\u212Aexample.com/a', 'host'],
  ['[::1:5000/a', 'host'],
  ['127.1/a', 'host'],
  ['0x7f.0.0.1/a', 'host'],
  ['010.0.0.1/a', 'host'],
  ['2130706433:80/a', 'host'],
  ['a.b/c@sha256:abc', 'digest'],
  [`a.b/c@${DIGEST.toUpperCase()}`, 'digest'],
  ['a'.repeat(64), 'image ID'],
  [`a.b/${'c'.repeat(255)}`, 'longer'],
])('%j is invalid', (written, cause) => {
  expect(() => parseImage(written)).toThrow(cause);
});

test('a pin keeps the spelling and names the implied tag', () => {
  expect(pinnedSpelling('nginx', DIGEST)).toBe(`nginx:latest@${DIGEST}`);
  expect(pinnedSpelling('A.b:443/c:1', DIGEST)).toBe(`A.b:443/c:1@${DIGEST}`);
});

const parts = fc.record({
  host: fc.stringMatching(/^[a-z][a-z0-9]{0,6}\.(com|example)$/),
  port: fc.option(fc.integer({ min: 444, max: 65535 }), { nil: undefined }),
  path: fc.stringMatching(/^[a-z0-9]{1,5}((\/|\.|_|__|--)[a-z0-9]{1,5}){0,3}$/),
  tag: fc.option(fc.stringMatching(/^\w[\w.-]{0,20}$/), { nil: undefined }),
  digest: fc.constantFrom(undefined, DIGEST),
});

test('every spelling of a host parses to the same parts', async () => {
  await fc.assert(
    fc.property(parts, fc.nat(3), ({ host, port, path, tag, digest }, zeros) => {
      const spelled = `${host.toUpperCase()}:${'0'.repeat(zeros)}${port ?? 443}/${path}`;
      const canonicalHost = port ? `${host}:${port}` : host;
      const expected = { host: canonicalHost, path, name: `${canonicalHost}/${path}`, tag, digest };
      expect(parseReference(formatReference({ name: spelled, tag, digest }))).toEqual(expected);
    }),
  );
});

test('any text is refused as bad input, or has a canonical form that is stable and safe in a URL', async () => {
  const unit = fc.constantFrom(...'aZ09./:@-_ %?#\n', 'localhost', 'docker.io/', DIGEST);
  await fc.assert(
    fc.property(fc.string({ unit }), (text) => {
      let parsed;
      try {
        parsed = parseReference(text);
      } catch (error) {
        expect(error).toBeInstanceOf(InputError);
        return;
      }
      expect(parseReference(spellOut(parsed))).toEqual(parsed);
      expect(new URL(`https://${parsed.name}`).href).toBe(`https://${parsed.name}`);
    }),
    { numRuns: 5000 },
  );
});

test('a first part with a capital is a host, which never reads as an account on Docker Hub', () => {
  for (const written of ['MyRegistry/team/app', 'myregistry:443/team/app'])
    expect(parseReference(written)).toMatchObject({ host: 'myregistry', name: 'myregistry/team/app' });
  expect(spellOut(parseReference('MyRegistry/app:1'))).toBe('myregistry:443/app:1');
  expect(parseReference('LOCALHOST/app').name).toBe('localhost/app');
  expect(() => parseReference('MyRegistry/Team/app')).toThrow('must be lower case');
});
