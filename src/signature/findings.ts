// Reads the vulnerabilities out of a scanner's report, so that one condition fits Trivy, Grype and SARIF. A report that
// is not understood is an error, and never an empty list, which every condition would take for a clean scan.
import { parseBoundedJson } from '../parse/bounded-json.ts';
import { dig, digList, digNumber, digString, isObject, type JsonObject } from '../parse/values.ts';
import { InputError } from '../support/errors.ts';
import { listSome, plural, printable } from '../support/text.ts';

export interface ScanFinding {
  readonly id: string;
  /** One of `SEVERITIES`. */
  readonly severity: string;
  readonly package: string;
  readonly hasFix: boolean;
}

/** Worst first. */
export const SEVERITIES = ['critical', 'high', 'medium', 'low', 'negligible', 'unknown'];

/** The names of Trivy's SARIF rules for what its JSON lists apart from `Vulnerabilities`. */
const NOT_VULNERABILITIES = ['Misconfiguration', 'Secret', 'License'];

/** Throws an `InputError` if the predicate holds no report, or one in another form. */
export function readFindings(predicate: unknown): ScanFinding[] {
  return readReport(reportIn(predicate));
}

function readReport(report: unknown): ScanFinding[] {
  if (!isObject(report) || Object.keys(report).length === 0) throw new InputError('the scan is blank');
  if (isTrivyReport(report)) return readTrivy(report);
  if (Array.isArray(report.matches)) return report.matches.map(readGrypeMatch);
  if (Array.isArray(report.runs) && report.runs.length > 0) return report.runs.flatMap(readSarifRun);
  throw new InputError("the scan is not in Trivy's JSON, Grype's JSON or SARIF");
}

/** A clean report may have no `Results`, but still names what was scanned. `trivy k8s` keeps its results elsewhere. */
function isTrivyReport({ SchemaVersion, ClusterName, Results, ArtifactName }: JsonObject): boolean {
  return SchemaVersion === 2 && ClusterName === undefined && (Results ?? ArtifactName) !== undefined;
}

/** cosign's `vuln` type wraps the report in `scanner.result`, and its `custom` type keeps it as text in `Data`. */
function reportIn(predicate: unknown): unknown {
  if (dig(predicate, 'scanner') !== undefined) return dig(predicate, 'scanner', 'result');
  const data = digString(predicate, 'Data');
  return data === undefined ? predicate : parseBoundedJson(Buffer.from(data), 'statementValues');
}

function readTrivy(report: unknown): ScanFinding[] {
  return optionalList(report, 'Results')
    .flatMap((target) => optionalList(target, 'Vulnerabilities'))
    .map((each) => ({
      id: requiredText(each, 'VulnerabilityID'),
      severity: toSeverity(digString(each, 'Severity')),
      package: digString(each, 'PkgName') ?? '',
      hasFix: Boolean(digString(each, 'FixedVersion')),
    }));
}

function readGrypeMatch(match: unknown): ScanFinding {
  return {
    id: requiredText(match, 'vulnerability', 'id'),
    severity: toSeverity(digString(match, 'vulnerability', 'severity')),
    package: digString(match, 'artifact', 'name') ?? '',
    hasFix: digString(match, 'vulnerability', 'fix', 'state') === 'fixed',
  };
}

function readSarifRun(run: unknown): ScanFinding[] {
  const results = dig(run, 'results');
  const hasFailed = digList(run, 'invocations').some((each) => dig(each, 'executionSuccessful') === false);
  // In SARIF, a clean scan has an empty list. A run with no list at all did not get as far as scanning.
  if (!Array.isArray(results) || hasFailed) throw new InputError('the SARIF report says that the scan did not finish');
  if (!isObject(dig(run, 'tool', 'driver'))) throw new InputError('the SARIF report names no scanner');
  const rules = digList(run, 'tool', 'driver', 'rules');
  const rulesById = new Map(rules.map((rule) => [digString(rule, 'id'), rule]));
  return results.flatMap((result) => {
    const rule = rulesById.get(digString(result, 'ruleId')) ?? rules[digNumber(result, 'ruleIndex')];
    return NOT_VULNERABILITIES.includes(digString(rule, 'name') ?? '') ? [] : readSarifResult(result, rule);
  });
}

/**
 * SARIF has no fields for these, so scanners write lines such as `Severity: HIGH`. Several results can share a rule, whose
 * help describes only one of them, so the result's own message goes first. Trivy's has every line. Grype's is a sentence
 * with the severity and the installed version.
 */
function readSarifResult(result: unknown, rule: unknown): ScanFinding {
  const message = digString(result, 'message', 'text') ?? '';
  const text = `${message}\n${digString(rule, 'help', 'text') ?? ''}`;
  const line = (label: RegExp): string | undefined => label.exec(text)?.[1]?.trim();
  const id = line(/^Vulnerability[ :]+(\S+)/m) ?? digString(rule, 'id') ?? requiredText(result, 'ruleId');
  const [, severity, version] = /^An? (\w+) vulnerability in \S* package: \S+, version (\S*)/.exec(message) ?? [];
  const isAboutThisVersion = version === undefined || version === line(/^Version:(.*)/m);
  const fix = isAboutThisVersion ? line(/^Fix(?:ed)? version *:(.*)/im) : undefined;
  const word = (severity ?? line(/^Severity *:(.*)/m) ?? '').toLowerCase();
  return {
    id,
    severity: SEVERITIES.includes(word) ? word : severityByScore(id, rule),
    package: line(/^Package *:(.*)/m) ?? '',
    // A report that does not say must not slip past a condition such as `critical && hasFix`.
    hasFix: fix !== '' && fix !== 'not fixed',
  };
}

/** A word that no condition knows would pass them all. */
function toSeverity(written: string | undefined): string {
  const word = written?.toLowerCase() || 'unknown';
  if (!SEVERITIES.includes(word)) throw new InputError(`the scan has the unknown severity ${printable(word, 20)}`);
  return word;
}

/** Rates a CVSS score as the CVSS specification does. */
function severityByScore(id: string, rule: unknown): string {
  const score = digNumber(rule, 'properties', 'security-severity');
  if (Number.isNaN(score)) throw new InputError(`the SARIF result ${printable(id, 60)} has no severity`);
  if (score >= 9) return 'critical';
  if (score >= 7) return 'high';
  if (score >= 4) return 'medium';
  return score > 0 ? 'low' : 'unknown';
}

/** Trivy leaves out an empty list, or writes null. */
function optionalList(holder: unknown, name: string): readonly unknown[] {
  const list = dig(holder, name) ?? [];
  if (!isObject(holder) || !Array.isArray(list)) throw new InputError(`the scan's ${name} are malformed`);
  return list;
}

function requiredText(holder: unknown, ...path: string[]): string {
  const value = digString(holder, ...path);
  if (!value) throw new InputError(`a finding of the scan has no ${path.join('.')}`);
  return value;
}

/** Such as `the scan has 2 findings: 1 critical (CVE-2030-1 in zlib), 1 low`. Only the worst are named. */
export function describeFindings(findings: readonly ScanFinding[]): string {
  const counts = SEVERITIES.map(
    (severity) => [severity, findings.filter((each) => each.severity === severity)] as const,
  )
    .filter(([, same]) => same.length > 0)
    .map(([severity, same], index) => {
      const count = `${same.length} ${severity}`;
      if (index > 0) return count;
      const fixableFirst = same.toSorted((a, b) => Number(b.hasFix) - Number(a.hasFix));
      const names = fixableFirst.map((each) => printable([each.id, each.package].filter(Boolean).join(' in '), 80));
      return `${count} (${listSome(names)})`;
    });
  return `the scan has ${plural(findings.length, 'finding')}${counts.length > 0 ? `: ${listSome(counts, 6)}` : ''}`;
}
