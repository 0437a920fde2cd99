import assert from 'node:assert/strict';
import { stringify } from 'yaml';
import { CosignSigner } from '../../test/support/cosign.ts';
import { scoped } from '../../test/support/judge.ts';
import { countersign, scratch } from '../../test/support/process.ts';
import { ci, median, repeated, timed, times, whole } from '../support.ts';

const SCOPES = 10_000;
const ROUNDS = 5;

export async function* measure() {
  const names = Array.from({ length: SCOPES }, (_, index) => `registry-${index % 50}.example.com/team-${index}/app`);
  const policy = scoped(Object.fromEntries(names.map((name) => [name, { type: 'cosignSigned', keyPath: 'ci.pub' }])));
  const exceptions = names
    .slice(0, SCOPES / 10)
    .map((name, index) => ({ images: [`${name}:old`], namespaces: [`team-${index}`] }));
  const folderWith = ({ pem }) =>
    scratch({ 'policy.yaml': stringify(policy), 'countersign.yaml': stringify({ exceptions }), 'ci.pub': pem });
  const [before, after] = [folderWith(ci), folderWith(new CosignSigner())];

  const rounds = await repeated(ROUNDS, async () => ({
    diffMs: await timed(async () => {
      const { stdout } = await countersign(['policy', 'diff', before, after, '-o', 'json']);
      assert.equal(JSON.parse(stdout).changes[0].images.length, SCOPES);
    }),
    checkMs: await timed(() => countersign(['policy', 'check', after])),
  }));
  const [diffMs, checkMs] = ['diffMs', 'checkMs'].map((name) => median(rounds.map((round) => round[name])));
  yield {
    work: `Comparison of two policies in YAML, with ${whole(SCOPES)} scopes that all change and ${whole(exceptions.length)} exceptions`,
    measured: `${(diffMs / 1000).toFixed(1)} s, which is ${times(diffMs / checkMs)} the check of one`,
    target: '3 s',
    holds: diffMs < 3000,
  };
}
