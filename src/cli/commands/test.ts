import { forEachLimited } from '../../concurrency/timing.ts';
import { type Outcome, outcomeOf } from '../../expectations/outcome.ts';
import { type Expectation, readExpectations } from '../../expectations/read.ts';
import { ANONYMOUS, type Keychain } from '../../logins/keychain.ts';
import { type PolicyInForce, PolicySet } from '../../policy/in-force/policy-set.ts';
import { NAME_LABEL } from '../../policy/policy.ts';
import { expectRoomForRecording, readRecording, writeRecording } from '../../recording/layout.ts';
import { RecordingClient, ReplayingClient } from '../../recording/recorded-registry.ts';
import { lackIn, Recording } from '../../recording/recording.ts';
import { surveyImage } from '../../recording/survey.ts';
import { RegistryClient } from '../../registry/client.ts';
import { plural, printable, quote } from '../../support/text.ts';
import type { Finding } from '../../verify/finding.ts';
import type { QueryOptions } from '../../verify/query.ts';
import type { Tools } from '../../verify/target.ts';
import { Verifier } from '../../verify/verifier.ts';
import { inlineExecutor } from '../../verify/workers/executor.ts';
import { EXIT, type ExitCode, paint, print, printJson, printProblem, warn, wrapForStdout } from '../output.ts';
import {
  cloudToolsFor,
  loadPolicies,
  loginsFor,
  type PublicRootFlags,
  publicRootFor,
  type RegistryFlags,
} from '../setup.ts';

export interface TestFlags extends PublicRootFlags, RegistryFlags {
  readonly policy: string[];
  readonly record?: string;
  readonly recording?: string;
  readonly output: 'text' | 'json';
  readonly timeout: number;
}

/** What every test of a run shares. */
interface Run {
  readonly tests: readonly Expectation[];
  readonly policies: PolicySet;
  readonly tools: Omit<Tools, 'registry'>;
  readonly keychain: Keychain;
  readonly timeoutMs: number;
}

const TESTS_AT_ONCE = 16;
const MARGIN = '      ';
/** Git hosts warn of larger files and repositories. */
const LARGE_RECORDING_BYTES = 10 * 2 ** 20;

export async function test(file: string, flags: TestFlags): Promise<ExitCode> {
  const tests = await readExpectations(file);
  const policies = new PolicySet(await loadPolicies(flags.policy));
  const { problems, ...cloud } = await cloudToolsFor(policies.policies);
  problems.forEach(warn);
  const tools = { executor: inlineExecutor, publicRoot: await publicRootFor(flags), ...cloud };
  const keychain = flags.recording === undefined ? await loginsFor(flags) : ANONYMOUS;
  const run = { tests, policies, tools, keychain, timeoutMs: flags.timeout || Infinity };

  let outcomes: Outcome[];
  if (flags.recording !== undefined) outcomes = await replay(run, flags.recording);
  else if (flags.record !== undefined) outcomes = await record(run, flags.record, flags);
  else outcomes = await judgeLive(run, new RegistryClient({ certsDir: flags.certsDir }));

  const failed = outcomes.filter(({ passed }) => !passed).length;
  if (flags.output === 'json') printJson({ passed: failed === 0, tests: outcomes });
  else print([...outcomes.map(render), '', `${plural(outcomes.length, 'test')}, ${failed} failed`].join('\n'));
  return failed === 0 ? EXIT.allow : EXIT.deny;
}

function judgeLive(run: Run, registry: RegistryClient): Promise<Outcome[]> {
  return eachTest(run, async (each) => outcomeOf(each, await findingsOf(each, run, registry), undefined));
}

async function replay(run: Run, folder: string): Promise<Outcome[]> {
  const recording = await readRecording(folder);
  return eachTest(run, async (each) => {
    // Each test has a client of its own, so that what the recording lacks is put down to the test that needed it.
    const registry = new ReplayingClient(recording);
    const findings = await findingsOf(each, run, registry);
    return outcomeOf(each, findings, registry.lacks[0] ?? lackIn(findings));
  });
}

async function record(run: Run, folder: string, { certsDir }: RegistryFlags): Promise<Outcome[]> {
  await expectRoomForRecording(folder);
  const recording = new Recording();
  const registry = new RecordingClient(recording, { certsDir });
  const outcomes = await judgeLive(run, registry);
  const failures = await eachTest(run, async (each) => {
    const { image } = each;
    // Where no policy applies today, one may tomorrow. Any policy then serves to say how registries are reached.
    const applying = policiesFor(each, run);
    const policies = (applying.length > 0 ? applying : run.policies.policies).filter((policy) => policy.valid);
    const queries = policies.map((policy) => ({ ...optionsFor(each, run), image, policy }));
    const [failure] = await surveyImage(queries, registry);
    return failure ? [`${quote(image)} is not recorded in full: ${failure.reason}`] : [];
  });
  await recording.settled();
  new Set(failures.flat()).forEach(warn);
  // An outage must not cost the answers that an earlier run recorded.
  const bytes = await writeRecording(folder, recording, { keepsOld: failures.flat().length > 0 });
  printProblem(`recorded ${Math.ceil(bytes / 1024)} KiB in ${printable(folder)}`);
  if (bytes > LARGE_RECORDING_BYTES) warn('that is a lot to commit; test with images whose attestations are smaller');
  return outcomes;
}

async function eachTest<T>({ tests }: Run, work: (test: Expectation) => Promise<T>): Promise<T[]> {
  const results: T[] = [];
  await forEachLimited(tests.entries(), TESTS_AT_ONCE, async ([index, each]) => {
    results[index] = await work(each);
  });
  return results;
}

function findingsOf(each: Expectation, run: Run, registry: RegistryClient): Promise<Finding[]> {
  const verifier = new Verifier({ ...run.tools, registry, cache: { staleMs: 0 } });
  return Promise.all(
    policiesFor(each, run).map((policy) => verifier.verify(each.image, policy, optionsFor(each, run))),
  );
}

function policiesFor({ namespace, labels }: Expectation, { policies }: Run): readonly PolicyInForce[] {
  return policies.select(namespace, labels && { ...labels, [NAME_LABEL]: namespace ?? '' });
}

function optionsFor({ namespace }: Expectation, { keychain, timeoutMs }: Run): QueryOptions {
  return { namespace, keychain: () => Promise.resolve(keychain), timeoutMs };
}

function render(outcome: Outcome): string {
  const { passed, name, image, namespace, expected, got, reason, remedy, policy, scope, warnings } = outcome;
  const title = [name !== null && `${name}:`, image, namespace !== null && `in ${namespace}`].filter(Boolean).join(' ');
  const why = [
    `expected ${expected}, got ${got}: ${reason}`,
    policy !== null && `policy ${quote(policy)}${scope === null ? '' : `, scope ${quote(scope)}`}`,
    // The remedy says how to get an image admitted, which is no help to a test that wants it refused.
    remedy !== null && (expected === 'allow' || outcome.verdict === 'error') && `${remedy}.`,
  ];
  const details = [...(passed ? [] : why), ...warnings.map((warning) => `warning: ${warning}`)];
  const status = passed ? paint('allow', 'PASS') : paint('deny', 'FAIL');
  return [
    wrapForStdout(`${status}  ${printable(title)}${passed ? `: ${got}` : ''}`, MARGIN.length),
    ...details.flatMap((detail) => (detail ? wrapForStdout(MARGIN + detail, MARGIN.length) : [])),
  ].join('\n');
}
