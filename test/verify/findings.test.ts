import { afterAll, describe, expect, test } from 'vitest';
import { describeFindings, readFindings } from '../../src/signature/findings.ts';
import { CosignSigner } from '../support/cosign.ts';
import { judgeWith } from '../support/judge.ts';
import { Registry } from '../support/registry.ts';
import { asVuln, FINDINGS, REPORTS } from '../support/scans.ts';

const registry = await Registry.start();
afterAll(registry.close);
const ci = new CosignSigner();
const NO_FIXABLE_CRITICAL = "!findings.exists(f, f.severity == 'critical' && f.hasFix)";

async function judge(predicate, expression = NO_FIXABLE_CRITICAL) {
  const requirement = ci.requirement({ type: 'attested', predicateType: 'vuln', conditions: [{ expression }] });
  return judgeWith(registry)(await ci.attest(registry.push(), { predicate }), requirement);
}

describe.each(Object.entries(REPORTS))('%s', (_, write) => {
  const parsed = (findings) => JSON.parse(JSON.stringify(write(findings)));

  test('gives the same findings, bare or in either of the wrappers of cosign', () => {
    expect(readFindings(parsed(FINDINGS))).toEqual(FINDINGS);
    expect(readFindings(asVuln(parsed(FINDINGS)))).toEqual(FINDINGS);
    expect(readFindings({ Data: JSON.stringify(write(FINDINGS)), Timestamp: '' })).toEqual(FINDINGS);
    expect(readFindings(parsed([]))).toEqual([]);
  });

  test('one critical finding with a fix turns an allow into a denial that names it', async () => {
    expect((await judge(asVuln(write(FINDINGS.slice(1))))).outcome).toBe('allow');
    expect(await judge(asVuln(write(FINDINGS)))).toMatchObject({
      outcome: 'condition-failed',
      reason: expect.stringContaining(
        '3 findings: 2 critical (CVE-2030-0001 in zlib, CVE-2030-0001 in zlib-dev), 1 medium',
      ),
    });
  });
});

test("in Grype's SARIF, a second version of a package does not hide behind the rule of the first", () => {
  const first = { id: 'CVE-2030-0002', package: 'lib', version: '1.0.0', severity: 'low', hasFix: false };
  const second = { ...first, version: '2.0.0', severity: 'critical', hasFix: true };
  expect(readFindings(REPORTS.grypeSarif([first, second]))).toMatchObject([
    { severity: 'low', hasFix: false },
    { severity: 'critical', hasFix: true },
  ]);
});

const sarif = (run) => ({ version: '2.1.0', runs: [{ tool: { driver: { name: 'scanner' } }, ...run }] });

test.each([
  [null, 'is blank'],
  [{}, 'is blank'],
  ['', 'is blank'],
  [{ critical: 0 }, "not in Trivy's JSON"],
  [{ SchemaVersion: 3, Results: [] }, "not in Trivy's JSON"],
  [{ SchemaVersion: 2, ClusterName: 'prod', Resources: [] }, "not in Trivy's JSON"],
  [{ SchemaVersion: 2 }, "not in Trivy's JSON"],
  [{ SchemaVersion: 2, results: [{ vulnerabilities: [] }] }, "not in Trivy's JSON"],
  [{ matches: [{ vulnerability: { id: 'V-1', severity: 'Important' } }] }, 'unknown severity important'],
  [{ runs: [{ results: [] }] }, 'names no scanner'],
  [{ SchemaVersion: 2, Results: {} }, 'Results are malformed'],
  [{ SchemaVersion: 2, Results: [null] }, 'Vulnerabilities are malformed'],
  [{ SchemaVersion: 2, Results: [{ Vulnerabilities: [{}] }] }, 'no VulnerabilityID'],
  [{ matches: null }, "not in Trivy's JSON"],
  [{ matches: [{}] }, 'no vulnerability.id'],
  [{ version: '2.1.0', runs: [] }, "not in Trivy's JSON"],
  [sarif({}), 'did not finish'],
  [sarif({ results: [], invocations: [{ executionSuccessful: false }] }), 'did not finish'],
  [sarif({ results: [{ ruleId: 'no-unused-vars', level: 'error' }] }), 'no-unused-vars has no severity'],
])('the scan %j is not taken for a clean one', async (result, cause) => {
  expect(await judge(asVuln(result))).toMatchObject({
    outcome: 'condition-failed',
    reason: expect.stringContaining(cause),
  });
});

test("another scanner's SARIF is rated by its score, and a fix is assumed unless it says otherwise", () => {
  const scores = ['9.0', '8.9', '4.0', '0.1', '0'];
  const rules = scores.map((score) => ({ id: `V-${score}`, properties: { 'security-severity': score } }));
  const results = scores.map((_, ruleIndex) => ({ ruleIndex }));
  results[0].message = { text: 'Severity: Important' };
  results[1].message = { text: 'Fixed version    : not fixed' };
  expect(
    readFindings(sarif({ tool: { driver: { rules } }, results })).map((each) => Object.values(each).join()),
  ).toEqual([
    'V-9.0,critical,,true',
    'V-8.9,high,,false',
    'V-4.0,medium,,true',
    'V-0.1,low,,true',
    'V-0,unknown,,true',
  ]);
});

test('a condition that does not read findings works on any predicate, even if it names a variable so', async () => {
  expect((await judge({ groups: [[1], [2]] }, 'predicate.groups.all(findings, size(findings) == 1)')).outcome).toBe(
    'allow',
  );
});

test('a finding with no package or severity is still a finding, and a clean scan is described as such', () => {
  const bare = { id: 'CVE-2030-1', severity: 'unknown', package: '', hasFix: false };
  expect(readFindings({ SchemaVersion: 2, Results: [{ Vulnerabilities: [{ VulnerabilityID: bare.id }] }] })).toEqual([
    bare,
  ]);
  expect(readFindings({ matches: [{ vulnerability: { id: bare.id } }] })).toEqual([bare]);
  expect(describeFindings([])).toBe('the scan has 0 findings');
});
