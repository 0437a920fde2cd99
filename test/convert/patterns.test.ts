// Each peer's way of matching, written out plainly, against the scopes that its patterns are converted to.
import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { unanchored, wildcardPattern } from '../../src/convert/requirements.ts';
import { parseImage, referencesOf } from '../../src/image/reference.ts';
import { compilePattern } from '../../src/policy/expressions/pattern.ts';
import { selects } from '../../src/compat/selects.ts';
import { acceptsAnything, findScope } from '../../src/policy/scopes.ts';
import { CosignSigner } from '../support/cosign.ts';
import {
  convertWith,
  declaredKey,
  imageValidating,
  kyverno,
  kyvernoKeys,
  noMatchPolicy,
  policyController,
} from '../support/peers.ts';

const convert = convertWith();
const ci = new CosignSigner();

/** `*` is any run of characters, and `?` any one. */
function matchesWildcard(pattern, text) {
  if (pattern === '') return text === '';
  if (pattern[0] === '*')
    return matchesWildcard(pattern.slice(1), text) || (text !== '' && matchesWildcard(pattern, text.slice(1)));
  return text !== '' && [text[0], '?'].includes(pattern[0]) && matchesWildcard(pattern.slice(1), text.slice(1));
}

function matchesGlob(written, text) {
  const glob = { '*': 'index.docker.io/library/*', '*/*': 'index.docker.io/*/*' }[written] ?? written;
  const parts = glob.split('**').map((part) =>
    part
      .split('*')
      .map((literal) => RegExp.escape(literal))
      .join('[^/]*'),
  );
  return new RegExp(`^${parts.join('.*')}$`).test(text);
}

const HOSTS = ['r.example', 'r.example:5000', 'r.example.org', 'eu.r.example', 'docker.io'];
const PATHS = ['app', 'apps', 'team', 'team/app', 'team/app-x', 'team/app/x', 'teams/app'];
const DIGESTS = ['a', 'b'].map((digit) => `@sha256:${digit.repeat(64)}`);
const IMAGES = HOSTS.flatMap((host) =>
  PATHS.flatMap((path) => [':1', ':1.0', ...DIGESTS].map((version) => ({ host, path, version }))),
);
const BY_DIGEST = IMAGES.filter(({ version }) => DIGESTS.includes(version));

const isOfficial = ({ host, path }) => host === 'docker.io' && !path.includes('/');
const nameOf = ({ host, path, version }) => `${host}/${path}${version}`;
/** To Kyverno, an official image has `library/` only if its author wrote that. */
const kyvernoNames = (image) =>
  [image, ...(isOfficial(image) ? [{ ...image, path: `library/${image.path}` }] : [])].map(nameOf);
const controllerName = (image) =>
  kyvernoNames(image)
    .at(-1)
    .replace(/^docker\.io/, 'index.docker.io');
function writtenNames(image) {
  const full = [
    image.version,
    ...(image.version.startsWith(':') ? [image.version + DIGESTS[0]] : [`:1${image.version}`]),
    '',
  ].flatMap((version) => kyvernoNames({ ...image, version }));
  return [...full, ...(image.host === 'docker.io' ? full.map((name) => name.replace('docker.io/', '')) : [])];
}

/** One to three real names, each with up to three stretches replaced by wildcards, so that most patterns match something. */
function patternsOf(names, wildcards) {
  const cut = fc.tuple(fc.nat(30), fc.oneof(fc.nat(8), fc.constant(100)), fc.constantFrom(...wildcards));
  const withCuts = ([name, cuts]) =>
    cuts.reduce((text, [at, length, wildcard]) => text.slice(0, at) + wildcard + text.slice(at + length), name);
  const pattern = fc.tuple(fc.constantFrom(...names), fc.array(cut, { maxLength: 3 })).map(withCuts);
  return fc.array(pattern, { minLength: 1, maxLength: 3 });
}
const kyvernoPatterns = patternsOf(IMAGES.flatMap(kyvernoNames), ['*', '*', '?', ':*', '/*', '*:*', '@*']);
const globs = patternsOf(
  [...BY_DIGEST.map(controllerName), ...IMAGES.map(nameOf)],
  ['*', '**', '**', '/*', '/**', '@*', ':*'],
);

/** Whether the converted policies let an image in with no signature. One with a tag and a digest has two ways in. */
function isFree({ policiesFor }, name) {
  const letsIn = ({ scopes, exceptions }, reference) =>
    exceptions.some((each) => selects(each, reference)) ||
    acceptsAnything(scopes.digests.get(reference.name)?.get(reference.digest) ?? findScope(scopes, reference));
  return policiesFor().every((policy) => referencesOf(parseImage(name)).some((each) => letsIn(policy, each)));
}
const isExact = ({ problems, warnings }) => ![...problems, ...warnings].some((each) => each.includes('no exact scope'));

/** Runs a property whose body gives the number of images that the source matched, and checks that it saw many. */
async function holds(patterns, body) {
  let matching = 0;
  await fc.assert(fc.asyncProperty(patterns, async (each) => void (matching += Number((await body(each)) > 0))));
  expect(matching).toBeGreaterThan(100);
}
const missing = (some, from) => some.filter((each) => !from.includes(each)).map(nameOf);
const kyvernoMatches = (patterns) =>
  IMAGES.filter((image) => patterns.some((each) => kyvernoNames(image).some((name) => matchesWildcard(each, name))));
const globMatches = (patterns) =>
  BY_DIGEST.filter((image) => patterns.some((each) => matchesGlob(each, controllerName(image))));
const kyvernoEntry = (more) =>
  kyverno({ imageReferences: ['*'], attestors: [{ entries: [kyvernoKeys(ci)] }], ...more });

test("Kyverno's imageReferences never shrink, and grow only with a warning", () =>
  holds(kyvernoPatterns, async (imageReferences) => {
    const converted = await convert(kyvernoEntry({ imageReferences }));
    const [matched, demanded] = [
      kyvernoMatches(imageReferences),
      IMAGES.filter((image) => !isFree(converted, nameOf(image))),
    ];
    expect(missing(matched, demanded)).toEqual([]);
    if (isExact(converted)) expect(missing(demanded, matched)).toEqual([]);
    return matched.length;
  }));

test("Kyverno's skipImageReferences never grow, and shrink only with a problem", () =>
  holds(kyvernoPatterns, async (skipImageReferences) => {
    const converted = await convert(kyvernoEntry({ skipImageReferences }));
    const [matched, skipped] = [
      kyvernoMatches(skipImageReferences),
      IMAGES.filter((image) => isFree(converted, nameOf(image))),
    ];
    expect(missing(skipped, matched)).toEqual([]);
    if (converted.problems.length === 0) expect(missing(matched, skipped)).toEqual([]);
    return matched.length;
  }));

test("an ImageValidatingPolicy's globs never shrink, however the image is written", () => {
  const names = [...new Set(IMAGES.flatMap(writtenNames))];
  return holds(patternsOf(names, ['*', '*', '?', ':*', '/*', '@*']), async (patterns) => {
    const converted = await convert(
      imageValidating([declaredKey('ci', ci)], { matchImageReferences: patterns.map((glob) => ({ glob })) }),
    );
    const matched = names.filter((name) => patterns.some((each) => matchesWildcard(each, name)));
    expect(matched.filter((name) => isFree(converted, name))).toEqual([]);
    return matched.length;
  });
});

test("policy-controller's globs never shrink where they demand, and grow only with a warning", () =>
  holds(globs, async (patterns) => {
    const converted = await convert([policyController(patterns, { key: { data: ci.pem } }), noMatchPolicy('allow')]);
    const [matched, demanded] = [globMatches(patterns), BY_DIGEST.filter((image) => !isFree(converted, nameOf(image)))];
    expect(missing(matched, demanded)).toEqual([]);
    if (isExact(converted)) expect(missing(demanded, matched)).toEqual([]);
    return matched.length;
  }));

test("policy-controller's globs never grow where they allow, and --approximate loses no image", () =>
  holds(globs, async (patterns) => {
    const policy = policyController(patterns, { static: { action: 'pass' } });
    const [exact, near] = [await convert(policy), await convert(policy, { approximate: true })];
    const allowedBy = (converted) => BY_DIGEST.filter((image) => isFree(converted, nameOf(image)));
    const matched = globMatches(patterns);
    expect(missing(allowedBy(exact), matched)).toEqual([]);
    for (const each of [exact, near].filter(({ problems }) => problems.length === 0))
      expect(missing(matched, allowedBy(each))).toEqual([]);
    return matched.length;
  }));

test.each(['/*', '/**', 'r.example/app@@*'])('%s names no image, and lets none in', async (pattern) => {
  const skipping = await convert(kyvernoEntry({ skipImageReferences: [pattern] }), { approximate: true });
  const allowing = await convert(policyController(pattern, { static: { action: 'pass' } }), { approximate: true });
  expect(IMAGES.map(nameOf).filter((name) => isFree(skipping, name) || isFree(allowing, name))).toEqual([]);
});

const textOf = (...units) => fc.string({ unit: fc.constantFrom(...units), maxLength: 5 });

test("a subject's wildcards match just what they do in Kyverno", () => {
  const literals = [...'ab./+|()[]{}^$\\'];
  const filled = (pattern, filler) => pattern.replaceAll('*', () => filler).replaceAll('?', 'a');
  fc.assert(
    fc.property(textOf(...literals, '*', '*', '?'), textOf(...literals), (pattern, text) => {
      for (const subject of [text, filled(pattern, text), `${filled(pattern, '')}b`, pattern.replaceAll('.', 'a')])
        expect(compilePattern(wildcardPattern(pattern)).matches(subject)).toBe(matchesWildcard(pattern, subject));
    }),
  );
});

test('a regular expression matches a whole subject just where it would match some of it', () => {
  const middle = textOf('a', 'b', '.', '.*', '.+', 'a?', '|', '^', '$', '\\$', '(a|b)', '[^a]', '(?i)');
  fc.assert(
    fc.property(
      fc.constantFrom('', '^'),
      middle,
      fc.constantFrom('', '$'),
      fc.array(textOf('a', 'b', 'A', '$'), { minLength: 10 }),
      (start, body, end, subjects) => {
        const pattern = start + body + end;
        for (const subject of subjects)
          expect(compilePattern(unanchored(pattern)).matches(subject)).toBe(
            compilePattern(pattern).matcher(subject).find(),
          );
      },
    ),
  );
});
