// The entry point of verification. It parses the image's name, looks for a policy exception, finds the policy scope,
// resolves the tag and verifies the digest. There is no caching or timeout here. The last two steps need a registry, so
// they are passed in, and verifier.ts serves them live or from receipts (saved records that an image was allowed).
import { weakestOf } from '../../image/assurance.ts';
import { parseImage, type PinnedReference, type Reference } from '../../image/reference.ts';
import { type Allow, type Denial, deny, kindOf, type Undecided, type Verdict } from '../../image/verdict.ts';
import { findScope } from '../../policy/scopes.ts';
import type { Location } from '../../registry/client.ts';
import { InputError } from '../../support/errors.ts';
import { allOf } from '../combine.ts';
import { isPinned, type Query } from '../query.ts';
import { findException, hasDigestException } from './exceptions.ts';
import { readingsOf, unwaivableIfNameFails, verifyName } from './name.ts';

export interface RegistryLookups {
  /** Resolves a tag to its digest. */
  resolveTag(reference: Reference): Promise<Location | { digest: string } | Undecided>;
  /** Applies the policy to one digest under the name `reference`. See rules/digest.ts. */
  verifyDigest(reference: Reference, found: Location | { digest: string }): Promise<Verdict>;
}

/**
 * Decides whether an image may run under one policy. An allow means that each full name that a container runtime might
 * expand the image to has a policy exception or meets its policy scope. If the allow has a `digest`, it holds for that
 * digest alone, and the calling code must pin the pod to it: a tag can move afterwards. The policy's mode and `onError`
 * are not applied here, and neither are its bans, which verifier.ts applies to the result.
 */
export async function verifyImage(query: Query, lookups: RegistryLookups): Promise<Verdict> {
  const written = readImage(query.image);
  if ('verdict' in written) return written;
  const readings = readingsOf(query, written);
  return readings.length === 1 ? verifyReading(query, written, lookups) : verifyEveryReading(query, readings, lookups);
}

/**
 * Checks an image that is written without a registry and has an alias in registries.conf. It must pass under each full
 * name that a container runtime may expand it to.
 */
async function verifyEveryReading(
  query: Query,
  readings: readonly Reference[],
  lookups: RegistryLookups,
): Promise<Verdict> {
  const checks = readings.map(async (reading) => {
    const verdict = await verifyReading(query, reading, lookups);
    return verdict.verdict === 'allow' ? verdict : { ...verdict, reason: `as ${reading.name}, ${verdict.reason}` };
  });
  const verdict = await allOf(checks);
  if (verdict.verdict !== 'allow') return verdict;
  const allows = (await Promise.all(checks)).filter((each) => each.verdict === 'allow');
  const [first, ...others] = allows.filter(({ digest }) => digest !== undefined);
  if (others.some(({ digest }) => digest !== first?.digest) && readings.some((each) => isPinned(query, each))) {
    const reason = `the short name leads to different builds, ${readings.map(({ name }) => name).join(' and ')}, so no one pin serves every node`;
    return deny('condition-failed', 'rule', reason, 'Write the image with its registry');
  }
  const waived = allows.find(({ waiver }) => waiver);
  const assurance = waived ? 'waived' : (weakestOf(allows.map((each) => each.assurance)) ?? 'unchecked');
  const reason = waived?.reason ?? verdict.reason;
  return {
    ...verdict,
    assurance,
    reason,
    waiver: waived?.waiver,
    digest: first?.digest,
    scope: first?.scope,
    steps: first?.steps,
  };
}

async function verifyReading(query: Query, written: Reference, lookups: RegistryLookups): Promise<Verdict> {
  const { tag, digest } = written;
  if (digest === undefined) return verifyTag(query, written, lookups);
  if (tag === undefined) return verifyReference(query, written, digest, lookups);
  return verifyTagAndDigest(query, { ...written, tag, digest }, lookups);
}

export function readImage(image: string): Reference | Denial {
  try {
    return parseImage(image);
  } catch (error) {
    if (error instanceof InputError) return deny('invalid-reference', 'rule', error.message);
    throw error;
  }
}

/** Judges `repo:tag` or `repo@digest`. Uses `knownDigest` if given, and otherwise resolves the tag. */
async function verifyReference(
  query: Query,
  reference: Reference,
  knownDigest: string | undefined,
  lookups: RegistryLookups,
): Promise<Verdict> {
  const settled = findException(query, reference) ?? verifyName(query, reference);
  if (settled) return settled;
  const found = knownDigest === undefined ? await lookups.resolveTag(reference) : { digest: knownDigest };
  const verdict = 'verdict' in found ? found : await lookups.verifyDigest(reference, found);
  if (verdict.verdict !== 'error') return verdict;
  const scope = findScope(query.policy.scopes, reference).label;
  return unwaivableIfNameFails({ ...verdict, scope, digest: found.digest }, query, reference);
}

/** Judges `repo:tag`. If that fails, the image still passes if the tag resolves to a digest that has an exception. */
async function verifyTag(query: Query, reference: Reference, lookups: RegistryLookups): Promise<Verdict> {
  const verdict = await verifyReference(query, reference, query.runningDigest, lookups);
  if (verdict.verdict === 'allow' || !hasDigestException(query, reference)) return verdict;
  const digest = verdict.digest ?? query.runningDigest ?? (await lookups.resolveTag(reference)).digest;
  if (digest === undefined) return verdict;
  return findException(query, { ...reference, tag: undefined, digest }) ?? verdict;
}

/**
 * `repo:tag@digest` passes if `repo@digest` does, or if `repo:tag` does and resolves to that digest. "No help" means
 * that `repo:tag` is denied, is gone or resolves to another digest. "Undecided" is an error.
 *
 *   by digest    through the tag    verdict
 *   allow        anything           allow
 *   anything     allow              allow
 *   denial       no help            that denial
 *   denial       undecided          undecided, since the tag might have let the image in
 *   undecided    anything else      undecided
 */
async function verifyTagAndDigest(query: Query, written: PinnedReference, lookups: RegistryLookups): Promise<Verdict> {
  const withoutTag = { ...written, tag: undefined };
  const byDigest = await verifyReference(query, withoutTag, written.digest, lookups);
  if (byDigest.verdict === 'allow') return byDigest;
  const byTag = await verifyThroughTag(query, written, lookups);
  if (byTag === 'no help') return byDigest;
  if (byTag.verdict === 'allow') return byTag;
  return byDigest.verdict === 'deny' ? unwaivableIfNameFails(byTag, query, withoutTag) : byDigest;
}

/**
 * Tries to admit `repo:tag@digest` as `repo:tag`, which may have its own scope, or be the name that was signed. A
 * container runtime pulls by the digest and ignores the tag, so this allows only if the digest passes under that name
 * and the tag really resolves to that digest.
 */
export async function verifyThroughTag(
  query: Query,
  { digest, ...written }: PinnedReference,
  lookups: RegistryLookups,
): Promise<Allow | Undecided | 'no help'> {
  const verdict = await verifyReference(query, written, digest, lookups);
  if (verdict.verdict === 'deny') return 'no help';
  // In an audit of running pods, the tag may have moved since the container started. So do not require that it still
  // resolves to the digest, provided that the verdict came from checking the digest and not from the name alone.
  if (query.runningDigest === digest && verdict.digest === digest) return verdict;

  const current = await lookups.resolveTag(written);
  if (!('verdict' in current)) return current.digest === digest ? { ...verdict, digest } : 'no help';
  if (current.code === 'image-not-found') return 'no help';
  const isGraver = verdict.verdict === 'error' && kindOf(verdict) !== 'outage';
  return { ...(isGraver ? verdict : current), scope: verdict.scope, digest };
}
