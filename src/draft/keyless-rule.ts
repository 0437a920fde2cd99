// Writes the `keyless` rule for an identity that was seen on an image. The rule lets in the next release of the same
// workflow, and nothing else: only a version in a ref becomes a pattern, and every name around it stays as it is.
import type { CertificateRule } from '../policy/keys/certificate-rule.ts';
import type { CertificateIdentity } from '../signature/x509/certificate.ts';

export type SeenIdentity = Pick<CertificateIdentity, 'issuer' | 'subjects' | 'extensions'>;
type Extension = readonly [name: string, value: string];

/** Fulcio has two names for each of these. A certificate from before 2023 has only the second. */
const REPOSITORY = ['sourceRepositoryURI', 'githubWorkflowRepository'];
const REF = ['sourceRepositoryRef', 'githubWorkflowRef'];
const TRIGGER = ['buildTrigger', 'githubWorkflowTrigger'];

/** The events that only someone who may write to the repository can cause. */
const GITHUB_TRIGGERS = ['push', 'release', 'schedule', 'workflow_dispatch'];
const GITLAB_TRIGGERS = ['push', 'schedule', 'web'];
const PULL_REQUEST_TRIGGER = /pull_request|merge_request|merge_group/;
const PULL_REQUEST_REF = /(?:^|@)refs\/(?:pull|merge-requests|heads\/gh-readonly-queue)\//;

/** A workflow's URI and the ref that it was run at, which is a branch, a tag or a commit. */
const WORKFLOW_AT_REF = /^(https?:\/\/.+?@)(refs\/.+|[0-9a-f]{40})$/s;
/** The rest of a version. Without `/` and `@`, it cannot run on into the name of something else. */
const VERSION = '[0-9][^/@]*';

/** Each captures what stands before the version: in `v1.2.3`, in `2030-01-31` or `v20300131-abc123f`, and in `v7`. */
const VERSIONED_TAGS = [
  /^(refs\/tags\/(?:.*\/)?[^/@]*?)\d+\.\d[^/@]*$/,
  /^(refs\/tags\/(?:.*\/)?(?:[^/@]*?[-_.])??v?)\d{4}[-_]?\d\d[-_]?\d\d[^/@]*$/,
  /^(refs\/tags\/(?:.*\/)?(?:[^/@]*[-_])?v?)\d+$/,
];

/** True if the certificate was issued to the build of a pull request, whose code nobody had to approve. */
export function isPullRequestBuild({ subjects, extensions }: SeenIdentity): boolean {
  const valuesOf = (names: readonly string[]): string[] => names.flatMap((name) => extensions[name] ?? []);
  return (
    [...subjects, ...valuesOf(REF)].some((ref) => PULL_REQUEST_REF.test(ref)) ||
    valuesOf(TRIGGER).some((trigger) => PULL_REQUEST_TRIGGER.test(trigger))
  );
}

/** Returns undefined if the certificate has no OIDC issuer or no subject. */
export function keylessRuleFor({ issuer, subjects: [subject], extensions }: SeenIdentity): CertificateRule | undefined {
  if (issuer === undefined || subject === undefined) return undefined;
  const first = (names: readonly string[]): Extension | undefined =>
    names.flatMap((name): Extension[] => (extensions[name] ? [[name, extensions[name]]] : []))[0];
  const exact: Record<string, string> = {};
  const patterns: Record<string, string> = {};
  const demand = ([name, value]: Extension, pattern?: string): void => {
    if (pattern === undefined) exact[name] = value;
    else patterns[name] = pattern;
  };

  // A reusable workflow signs with its own subject, whoever calls it and from whichever ref. So these name the caller.
  const repository = first(REPOSITORY);
  const ref = first(REF);
  const caller = first(['buildConfigURI']);
  if (repository) demand(repository);
  if (ref) demand(ref, refPattern(ref[1]));
  if (caller && caller[1] !== subject) demand(caller, workflowPattern(caller[1], false));

  // On pull_request_target, a stranger's pull request is built under the ref of the branch that it aims at.
  const trigger = first(TRIGGER);
  if (trigger && !ref?.[1].startsWith('refs/tags/')) {
    const usual = subject.includes('/.github/workflows/') ? GITHUB_TRIGGERS : GITLAB_TRIGGERS;
    demand(trigger, [...new Set([...usual, trigger[1]])].map(escapePattern).join('|'));
  }

  const subjectRegExp = workflowPattern(subject, repository !== undefined && ref !== undefined);
  return {
    issuer,
    ...(subjectRegExp === undefined ? { subject } : { subjectRegExp }),
    ...(Object.keys(exact).length > 0 && { extensions: exact }),
    ...(Object.keys(patterns).length > 0 && { extensionRegExps: patterns }),
  };
}

export function isForOneTag({ subject, extensions = {} }: CertificateRule): boolean {
  return [subject, ...Object.values(extensions)].some((value = '') => /(?:^|@)refs\/tags\//.test(value));
}

/** Returns a pattern for the same workflow at its next version, or undefined if its URI will not change. */
function workflowPattern(uri: string, isCallerBound: boolean): string | undefined {
  const [, workflow, ref] = WORKFLOW_AT_REF.exec(uri) ?? [];
  if (workflow === undefined || ref === undefined) return undefined;
  // A caller pins a shared workflow to a commit, and moves the pin now and then.
  const commitPattern = isCallerBound ? '[0-9a-f]{40}' : undefined;
  const pattern = ref.startsWith('refs/') ? refPattern(ref) : commitPattern;
  return pattern && escapePattern(workflow) + pattern;
}

/**
 * Returns a pattern for the later versions of a tag or a release branch, or undefined for any other ref. The text before
 * the version stays, since a repository with several products tags each in its own way, as `s3-sync/v1.2.0`.
 */
function refPattern(ref: string): string | undefined {
  const starts = VERSIONED_TAGS.flatMap((form) => form.exec(ref)?.[1] ?? []);
  // A version may end in a date, and a date in a number. The first of them is where the tag changes.
  const [tagStart] = starts.sort((a, b) => a.length - b.length);
  if (tagStart !== undefined) return escapePattern(tagStart) + VERSION;
  const [, branchStart] = /^(refs\/heads\/(?:releases?[-/_]v?|v))\d+\.\d[0-9.x]*$/.exec(ref) ?? [];
  return branchStart && `${escapePattern(branchStart)}[0-9][0-9.x]*`;
}

function escapePattern(text: string): string {
  return text.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&');
}
