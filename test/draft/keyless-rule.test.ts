import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { isPullRequestBuild, keylessRuleFor } from '../../src/draft/keyless-rule.ts';
import { admits, identityOfRun } from '../support/identities.ts';

const ruleFor = (run) => keylessRuleFor(identityOfRun(run));

// Few letters and many characters that mean something in a pattern, so that names often differ only where one would match.
const name = fc.string({ unit: fc.constantFrom(...'av12.-_+()[]|*?^$\\{}'), minLength: 1, maxLength: 4 });
const version = fc
  .tuple(fc.nat(30), fc.nat(30), fc.constantFrom('', '.0', '.12-rc.1'))
  .map(([a, b, c]) => `${a}.${b}${c}`);
const series = fc.constantFrom('tags/v', 'tags/', 'tags/edge-', 'tags/s3-sync/v', 'tags/k8s-agent-v');
const ref = fc.oneof(
  fc.tuple(series, version).map(([start, number]) => `refs/${start}${number}`),
  fc.constantFrom('refs/heads/main', 'refs/heads/release-1.2', 'refs/tags/stable'),
);
const workflow = fc.record({ owner: name, project: name, file: name });
const runs = fc.record({
  caller: workflow,
  ref,
  shared: fc.option(workflow, { nil: undefined }),
  sharedRef: fc.oneof(ref, fc.constant('a'.repeat(40))),
});
const toRun = ({ caller, ref, shared, sharedRef, trigger }) => ({
  repository: `${caller.owner}/${caller.project}`,
  file: caller.file,
  ref,
  trigger,
  signer: shared && `${shared.owner}/${shared.project}/.github/workflows/${shared.file}@${sharedRef}`,
});
/** Another name, often one that differs from it in a single place. */
const otherThan = (text) =>
  fc
    .oneof(
      name,
      name.map((more) => text + more),
      name.map((more) => more + text),
      fc.constant(text.replace(/[^a]/, 'a')),
    )
    .filter((other) => other !== text);

test('the rule admits the identity that was seen', () => {
  fc.assert(fc.property(runs.map(toRun), (run) => admits(ruleFor(run), identityOfRun(run))));
});

test('it admits the next release of the same workflow, also once a shared workflow has moved on', () => {
  fc.assert(
    fc.property(runs, series, version, version, (run, start, first, second) => {
      const at = (number, commit) =>
        toRun({
          ...run,
          ref: `refs/${start}${number}`,
          sharedRef: run.sharedRef.startsWith('refs/') ? `refs/tags/v${number}` : commit.repeat(40),
        });
      return admits(ruleFor(at(first, 'a')), identityOfRun(at(second, 'b')));
    }),
  );
});

test('no pattern matches another owner, repository or workflow, be it the caller or the one that signs', () => {
  const withOneChanged = fc
    .tuple(runs, fc.constantFrom('caller', 'shared'), fc.constantFrom('owner', 'project', 'file'))
    .filter(([run, who]) => run[who])
    .chain(([run, who, part]) =>
      otherThan(run[who][part]).map((other) => [run, { ...run, [who]: { ...run[who], [part]: other } }]),
    )
    // A workflow that calls itself is not a shared one.
    .filter(([run]) => JSON.stringify(run.caller) !== JSON.stringify(run.shared));
  fc.assert(
    fc.property(withOneChanged, ([run, other]) => !admits(ruleFor(toRun(run)), identityOfRun(toRun(other)))),
    { numRuns: 2000 },
  );
});

test("nor a pull request's build, a feature branch, or a stranger who calls the same workflow", () => {
  fc.assert(
    fc.property(runs, fc.nat(), (run, number) => {
      const subject = identityOfRun(toRun(run)).subjects[0].replace('https://github.com/', '');
      const others = [
        toRun({ ...run, ref: `refs/pull/${number}/merge`, trigger: 'pull_request' }),
        toRun({ ...run, ref: 'refs/heads/main', trigger: 'pull_request_target' }),
        toRun({ ...run, ref: `refs/heads/feature-${number}` }),
        { ...toRun(run), repository: 'mallory/fork', signer: subject },
        { ...toRun(run), ref: `refs/pull/${number}/merge`, trigger: 'pull_request', signer: subject },
      ];
      return others.every((other) => !admits(ruleFor(toRun(run)), identityOfRun(other)));
    }),
  );
});

test.each([
  ['refs/tags/v1.2.3', 'refs/tags/v10.0.0', true],
  ['refs/tags/v1.2.3', 'refs/tags/vulnerable', false],
  ['refs/tags/v1.2.3', 'refs/tags/v1/other.yml@refs/heads/main', false],
  ['refs/tags/s3-sync/v1.0', 'refs/tags/s4-sync/v1.0', false],
  ['refs/tags/k8s-1.0', 'refs/tags/k9s-1.0', false],
  ['refs/tags/v7', 'refs/tags/v8', true],
  ['refs/tags/stable', 'refs/tags/v8', false],
  ['refs/tags/2030-01-15', 'refs/tags/2031-02-01', true],
  ['refs/tags/v20300115-abc123f', 'refs/tags/v20300201-0f0f0f0', true],
  ['refs/tags/RELEASE.2030-01-15T10-00-00Z', 'refs/tags/RELEASE.2030-02-01T09-30-00Z', true],
  ['refs/tags/v1.2.3-20300115', 'refs/tags/v1.3.0-20300201', true],
  ['refs/tags/agent-2030-01-15', 'refs/tags/server-2030-01-15', false],
  ['refs/heads/release-1.2', 'refs/heads/release-1.3', true],
  ['refs/heads/release-1.2', 'refs/heads/release-1.3-try', false],
  ['refs/heads/fix-1.2', 'refs/heads/fix-1.3', false],
])('seen at %s, a run at %s passes: %s', (seen, ref, expected) => {
  const repository = 'acme/app';
  expect(admits(ruleFor({ repository, ref: seen }), identityOfRun({ repository, ref }))).toBe(expected);
});

test('an email, or a commit with no caller to bind, stays exact', () => {
  const issuer = 'https://issuer.example';
  for (const subject of ['ci+1.2@example.com', `https://ci.example/app/sign.yml@${'a'.repeat(40)}`])
    expect(keylessRuleFor({ issuer, subjects: [subject], extensions: {} })).toEqual({ issuer, subject });
});

test.each([
  [{ ref: 'refs/pull/1/merge' }, true],
  [{ ref: 'refs/heads/main', trigger: 'pull_request_target' }, true],
  [{ ref: 'refs/heads/topic', trigger: 'merge_request_event' }, true],
  [{ ref: 'refs/pull/1/merge', signer: 'a/b/.github/workflows/c.yml@refs/tags/v1' }, true],
  [{ ref: 'refs/heads/main', trigger: 'schedule' }, false],
])('%j is the build of a pull request: %s', (run, expected) => {
  expect(isPullRequestBuild(identityOfRun({ repository: 'acme/app', ...run }))).toBe(expected);
});
