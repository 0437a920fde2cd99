// One list of vulnerabilities, written as each scanner writes it.
export const FINDINGS = [
  { id: 'CVE-2030-0001', severity: 'critical', package: 'zlib', hasFix: true },
  { id: 'CVE-2030-0001', severity: 'critical', package: 'zlib-dev', hasFix: false },
  { id: 'GHSA-aaaa-bbbb-cccc', severity: 'medium', package: 'left-pad', hasFix: true },
];

const fixOf = ({ hasFix }) => (hasFix ? '2.0.1' : '');
const capitalised = (word) => word[0].toUpperCase() + word.slice(1);
const sarif = (name, rules, results) => ({ version: '2.1.0', runs: [{ tool: { driver: { name, rules } }, results }] });

/** Trivy leaves out every empty list, and `FixedVersion` where there is no fix. */
function trivyJson(findings) {
  const Vulnerabilities = findings.map((each) => ({
    VulnerabilityID: each.id,
    PkgName: each.package,
    InstalledVersion: '2.0.0',
    FixedVersion: fixOf(each) || undefined,
    Status: each.hasFix ? 'fixed' : 'affected',
    Severity: each.severity.toUpperCase(),
  }));
  const packages = { Target: 'app (alpine 3.20)', Class: 'os-pkgs', Type: 'alpine' };
  const secret = { RuleID: 'private-key', Severity: 'CRITICAL', Title: 'A key', StartLine: 1, EndLine: 1 };
  const Results = [
    findings.length > 0 ? { ...packages, Vulnerabilities } : packages,
    { Target: '/etc/key', Class: 'secret', Secrets: [secret] },
  ];
  return { SchemaVersion: 2, ArtifactName: 'app', ArtifactType: 'container_image', Metadata: {}, Results };
}

/** Each vulnerability has one rule, whose help speaks of the last package that has it. */
function trivySarif(findings) {
  const lines = (each) => `Vulnerability ${each.id}\nSeverity: ${each.severity.toUpperCase()}`;
  const rules = new Map(
    findings.map((each) => [
      each.id,
      {
        id: each.id,
        name: 'OsPackageVulnerability',
        help: {
          text: `${lines(each)}\nPackage: ${each.package}\nFixed Version: ${fixOf(each)}\nLink: [${each.id}]()\n`,
        },
        properties: { 'security-severity': '5.5' },
      },
    ]),
  );
  const results = findings.map((each) => ({
    ruleId: each.id,
    ruleIndex: [...rules.keys()].indexOf(each.id),
    message: {
      text: `Package: ${each.package}\nInstalled Version: 2.0.0\n${lines(each)}\nFixed Version: ${fixOf(each)}\nLink: [${each.id}]()`,
    },
  }));
  const secret = { ruleId: 'private-key', message: { text: 'Artifact: /etc/key\nSecret A key\nSeverity: CRITICAL' } };
  return sarif('Trivy', [...rules.values(), { id: 'private-key', name: 'Secret' }], [...results, secret]);
}

function grypeJson(findings) {
  const matches = findings.map((each) => ({
    vulnerability: {
      id: each.id,
      severity: capitalised(each.severity),
      fix: each.hasFix ? { versions: [fixOf(each)], state: 'fixed' } : { versions: [], state: 'not-fixed' },
    },
    relatedVulnerabilities: [],
    artifact: { name: each.package, version: '2.0.0', type: 'apk' },
  }));
  return { matches, source: { type: 'image' }, distro: {}, descriptor: { name: 'grype' } };
}

/** Each pair of a vulnerability and a package's name has one rule, whose help speaks of the first version that has it. */
function grypeSarif(findings) {
  const isFirst = (each) => each === findings.find(({ id, package: name }) => id === each.id && name === each.package);
  const rules = findings.filter(isFirst).map((each) => ({
    id: `${each.id}-${each.package}`,
    name: 'ApkMatcherExactDirectMatch',
    help: {
      text: `Vulnerability ${each.id}\nSeverity: ${each.severity}\nPackage: ${each.package}\nVersion: ${each.version ?? '2.0.0'}\nFix Version: ${fixOf(each)}\nType: apk`,
    },
    properties: { 'security-severity': '0.0' },
  }));
  const results = findings.map((each) => ({
    ruleId: `${each.id}-${each.package}`,
    message: {
      text: `A ${each.severity} vulnerability in apk package: ${each.package}, version ${each.version ?? '2.0.0'} was found`,
    },
  }));
  return sarif('grype', rules.length > 0 ? rules : undefined, results);
}

export const REPORTS = { trivyJson, trivySarif, grypeJson, grypeSarif };

/** The predicate of `cosign attest --type vuln`, which `trivy --format cosign-vuln` writes. */
export const asVuln = (result) => ({
  invocation: {},
  scanner: { uri: 'pkg:generic/scanner', version: '1', db: {}, result },
  metadata: { scanStartedOn: new Date().toISOString(), scanFinishedOn: new Date().toISOString() },
});
