// Holds the findings about an image against what a test expects of it.
import { type Finding, worstOf } from '../verify/finding.ts';
import { type ImageReport, toImageReport } from '../verify/report.ts';
import type { Expectation } from './read.ts';

/** One test in the JSON output of `policy test`. */
export interface Outcome extends ImageReport {
  readonly name: string | null;
  readonly namespace: string | null;
  readonly expected: string;
  /** `allow` or a code. */
  readonly got: string;
  readonly passed: boolean;
}

const RECORD_AGAIN = 'Record again with --record, under this policy';

/** `lack` says what the recording could not give, if anything. No test passes then, not even one that expects an error. */
export function outcomeOf(test: Expectation, findings: readonly Finding[], lack: string | undefined): Outcome {
  const { image, expect, name = null, namespace = null } = test;
  const report = toImageReport(image, worstOf(findings), undefined, findings);
  const about = { name, namespace, expected: expect };
  if (lack !== undefined) {
    const error = {
      verdict: 'error',
      code: 'unreachable',
      reason: lack,
      remedy: RECORD_AGAIN,
      assurance: null,
    } as const;
    return { ...about, got: 'error', passed: false, ...report, ...error, message: lack, warnings: [] };
  }
  // `deny` is a verdict on the image, so an error does not meet it: an outage must not make a test pass.
  const passed = expect === report.verdict || findings.some(({ code }) => code === expect);
  const onlyReports =
    passed &&
    expect !== 'allow' &&
    !findings.some((each) => each.verdict !== 'allow' && each.policy.mode === 'enforce');
  const caveat = onlyReports
    ? [`the policy is in ${report.mode ?? ''} mode, so the webhook admits the image all the same`]
    : [];
  return { ...about, got: report.code ?? 'allow', passed, ...report, warnings: [...report.warnings, ...caveat] };
}
