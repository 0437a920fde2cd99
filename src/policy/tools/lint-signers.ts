// Warns of a keyless signer that anyone can be. Some issuers give a certificate to whoever opens an account, so only the
// subject and the extensions keep strangers out. A warning always names a stranger whom the rule really accepts.
import { quote } from '../../support/text.ts';
import { examplesOf } from '../expressions/pattern-examples.ts';
import { compilePattern } from '../expressions/pattern.ts';
import type { CertificateRule } from '../keys/certificate-rule.ts';
import { needsOf, type Requirement } from '../requirement.ts';

const GITHUB = 'https://token.actions.githubusercontent.com';
const STRANGER = 'stranger';

/** The build services that anyone may use. A subject is `site/OWNER/…`, and the owner chooses all that follows. */
const BUILD_SERVICES = [
  { issuer: GITHUB, site: 'https://github.com', rest: 'app/.github/workflows/ci.yml@refs/heads/main' },
  { issuer: 'https://gitlab.com', site: 'https://gitlab.com', rest: 'app//.gitlab-ci.yml@refs/heads/main' },
  { issuer: 'https://agent.buildkite.com', site: 'https://buildkite.com', rest: 'app' },
];
const EMAIL_ISSUERS = [
  'https://accounts.google.com',
  'https://github.com/login/oauth',
  'https://login.microsoftonline.com',
  'https://oauth2.sigstore.dev/auth',
];
const PUBLIC_MAIL = ['gmail.com', 'outlook.com', 'users.noreply.github.com'];

/** Workflows that are published for any repository to call. They sign under their own name, whoever called. */
const SHARED_WORKFLOWS = [
  'slsa-framework/slsa-github-generator/.github/workflows/generator_container_slsa3.yml',
  'docker/github-builder/.github/workflows/build.yml',
  'docker/github-builder/.github/workflows/bake.yml',
  'fluxcd/gha-workflows/.github/workflows/controller-release.yaml',
  'grafana/shared-workflows/.github/workflows/sign-and-attest.yml',
].map((workflow) => `https://github.com/${workflow}@`);

/** The extensions whose exact value a stranger cannot choose. */
const OWNER_EXTENSIONS = [
  ...['githubWorkflowRepository', 'sourceRepositoryURI', 'sourceRepositoryOwnerURI', 'buildConfigURI'],
  ...['sourceRepositoryIdentifier', 'sourceRepositoryOwnerIdentifier', 'runInvocationURI'],
];

export function openSigners(requirement: Requirement): string[] {
  const rule = needsOf(requirement).certificate;
  if (!rule || bindsOwner(rule)) return [];
  const stranger = strangerUnder(rule);
  if (stranger !== undefined)
    return [`anyone can be this signer, such as ${quote(stranger)}; name your own account or domain in full`];
  // A condition on provenance can name the caller too.
  const hasConditions = requirement.type === 'attested' && requirement.conditions.length > 0;
  if (hasConditions || !acceptsIssuer(rule, GITHUB) || !namesSharedWorkflow(rule)) return [];
  return ['anyone can be this signer, by calling its shared workflow; name yours in extensions.sourceRepositoryURI'];
}

function acceptsIssuer({ issuer, issuerRegExp }: CertificateRule, wanted: string): boolean {
  return issuerRegExp === undefined ? issuer === wanted : compilePattern(issuerRegExp).matches(wanted);
}

function bindsOwner({ extensions = {}, extensionRegExps = {} }: CertificateRule): boolean {
  return OWNER_EXTENSIONS.some((name) => {
    const pattern = extensionRegExps[name];
    if (extensions[name] !== undefined || pattern === undefined) return extensions[name] !== undefined;
    const elsewhere = BUILD_SERVICES.flatMap((service) => strangersAt(service, pattern));
    const withoutSite = examplesOf(pattern).map((example) => example.replace(/^[^/]*/, STRANGER));
    return ![...elsewhere, ...withoutSite, '1234567'].some((value) => compilePattern(pattern).matches(value));
  });
}

function strangerUnder(rule: CertificateRule): string | undefined {
  const { subjectRegExp: pattern } = rule;
  if (pattern === undefined) return undefined;
  const services = BUILD_SERVICES.filter(({ issuer }) => acceptsIssuer(rule, issuer));
  const takesEmail = EMAIL_ISSUERS.some((issuer) => acceptsIssuer(rule, issuer));
  const subjects = [
    ...services.flatMap((service) => strangersAt(service, pattern)),
    ...(takesEmail ? strangersByEmail(pattern) : []),
  ];
  return subjects.find((subject) => compilePattern(pattern).matches(subject));
}

/** Returns subjects that a stranger could get, made to look like those that the pattern is meant for. */
function strangersAt({ site, rest }: (typeof BUILD_SERVICES)[number], pattern: string): string[] {
  const plain = `${site}/${STRANGER}/${rest}`;
  const lookalikes = examplesOf(pattern).flatMap((example) => {
    const path = example.replace(/^(?:https:\/\/[^/]*)?\//, '');
    const inBranch = `${plain}/${path}`;
    if (!example.startsWith(`${site}/`)) return [`${site}/${STRANGER}/${path}`, inBranch];
    const [owner = '', ...below] = example.slice(site.length + 1).split('/');
    const owners = [STRANGER, `${owner}-${STRANGER}`, owner + STRANGER, `${STRANGER}-${owner}`];
    return owners.flatMap((other) => [`${site}/${other}/${rest}`, [site, other, ...below].join('/')]);
  });
  // Neither a repository's name nor a branch's can hold a colon, so a whole URL cannot hide in them.
  return [plain, ...lookalikes].filter((subject) => !subject.includes(':', site.length));
}

/** Returns addresses that a stranger could get, at a public mail service or a domain that is theirs to register. */
function strangersByEmail(pattern: string): string[] {
  const lookalikes = examplesOf(pattern).flatMap((example) => {
    const at = example.lastIndexOf('@');
    const user = example.slice(0, Math.max(at, 0)) || STRANGER;
    const domain = example.slice(at + 1);
    // Anyone's Google Cloud project gets a domain for its service accounts.
    const domains = [`${STRANGER}.iam.gserviceaccount.com`, `${STRANGER}.example`, `${domain}.${STRANGER}.example`];
    const prefixed = /^[\w-]+\.\w+$/.test(domain) ? [`${STRANGER}-${domain}`] : [];
    return [...domains, ...prefixed].map((other) => `${user}@${other}`);
  });
  return [...PUBLIC_MAIL.map((domain) => `${STRANGER}@${domain}`), ...lookalikes];
}

function namesSharedWorkflow({ subject = '', subjectRegExp }: CertificateRule): boolean {
  if (subjectRegExp === undefined) return SHARED_WORKFLOWS.some((workflow) => subject.startsWith(workflow));
  const examples = examplesOf(subjectRegExp);
  return SHARED_WORKFLOWS.some(
    (workflow) =>
      examples.some((each) => each.startsWith(workflow)) ||
      compilePattern(subjectRegExp).matches(`${workflow}refs/tags/v1.0.0`),
  );
}
