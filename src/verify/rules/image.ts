// The top of verification: image → exception → scope → digest → verdict. Nothing here is cached or timed. The two steps
// that need a registry are passed in, and verifier.ts decides how they are answered.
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
  /** Finds the digest that a tag leads to. */
  resolveTag(reference: Reference): Promise<Location | { digest: string } | Undecided>;
  /** Applies the policy to one digest under the name `reference`, as rules/digest.ts lays down. */
  verifyDigest(reference: Reference, found: Location | { digest: string }): Promise<Verdict>;
}

export async function verifyImage(query: Query, steps: RegistryLookups): Promise<Verdict> {
  const written = readImage(query.image);
  if ('verdict' in written) return written;
  const readings = readingsOf(query, written);
  return readings.length === 1 ? verifyReading(query, written, steps) : verifyEveryReading(query, readings, steps);
}

/** A short name with an alias must pass under each name that a node may give it. */
async function verifyEveryReading(
  query: Query,
  readings: readonly Reference[],
  steps: RegistryLookups,
): Promise<Verdict> {
  const checks = readings.map(async (reading) => {
    const verdict = await verifyReading(query, reading, steps);
    return verdict.verdict === 'allow' ? verdict : { ...verdict, reason: `as ${reading.name}, ${verdict.reason}` };
  });
  const verdict = await allOf(checks);
  if (verdict.verdict !== 'allow') return verdict;
  const [first, ...others] = (await Promise.all(checks)).filter(({ digest }) => digest !== undefined);
  if (others.some(({ digest }) => digest !== first?.digest) && readings.some((each) => isPinned(query, each))) {
    const reason = `the short name leads to different builds, ${readings.map(({ name }) => name).join(' and ')}, so no one pin serves every node`;
    return deny('condition-failed', 'rule', reason, 'Write the image with its registry');
  }
  return { ...verdict, digest: first?.digest, scope: first?.scope, steps: first?.steps };
}

async function verifyReading(query: Query, written: Reference, steps: RegistryLookups): Promise<Verdict> {
  const { tag, digest } = written;
  if (digest === undefined) return verifyTag(query, written, steps);
  if (tag === undefined) return verifyReference(query, written, digest, steps);
  return verifyTagAndDigest(query, { ...written, tag, digest }, steps);
}

export function readImage(image: string): Reference | Denial {
  try {
    return parseImage(image);
  } catch (error) {
    if (error instanceof InputError) return deny('invalid-reference', 'rule', error.message);
    throw error;
  }
}

/** Judges `repo:tag` or `repo@digest`: at `knownDigest` if there is one, and otherwise where the tag leads now. */
async function verifyReference(
  query: Query,
  reference: Reference,
  knownDigest: string | undefined,
  steps: RegistryLookups,
): Promise<Verdict> {
  const settled = findException(query, reference) ?? verifyName(query, reference);
  if (settled) return settled;
  const found = knownDigest === undefined ? await steps.resolveTag(reference) : { digest: knownDigest };
  const verdict = 'verdict' in found ? found : await steps.verifyDigest(reference, found);
  if (verdict.verdict !== 'error') return verdict;
  const scope = findScope(query.policy.scopes, reference).label;
  return unwaivableIfNameFails({ ...verdict, scope, digest: found.digest }, query, reference);
}

/** `repo:tag` also passes if it leads to a digest that has an exception. */
async function verifyTag(query: Query, reference: Reference, steps: RegistryLookups): Promise<Verdict> {
  const verdict = await verifyReference(query, reference, query.runningDigest, steps);
  if (verdict.verdict === 'allow' || !hasDigestException(query, reference)) return verdict;
  const digest = verdict.digest ?? query.runningDigest ?? (await steps.resolveTag(reference)).digest;
  if (digest === undefined) return verdict;
  return findException(query, { ...reference, tag: undefined, digest }) ?? verdict;
}

/**
 * `repo:tag@digest` passes if `repo@digest` does, or else through its tag.
 *
 *   by digest    through the tag    verdict
 *   allow        anything           allow
 *   anything     allow              allow
 *   denial       no help            that denial
 *   denial       undecided          undecided, since the tag might have let the image in
 *   undecided    anything else      undecided
 */
async function verifyTagAndDigest(query: Query, written: PinnedReference, steps: RegistryLookups): Promise<Verdict> {
  const withoutTag = { ...written, tag: undefined };
  const byDigest = await verifyReference(query, withoutTag, written.digest, steps);
  if (byDigest.verdict === 'allow') return byDigest;
  const byTag = await verifyThroughTag(query, written, steps);
  if (byTag === 'no help') return byDigest;
  if (byTag.verdict === 'allow') return byTag;
  return byDigest.verdict === 'deny' ? unwaivableIfNameFails(byTag, query, withoutTag) : byDigest;
}

/**
 * A node pulls `repo:tag@digest` by its digest, and ignores the tag. So the tag counts only if the digest passes under
 * the name `repo:tag`, and the tag really leads to that digest.
 */
export async function verifyThroughTag(
  query: Query,
  { digest, ...written }: PinnedReference,
  steps: RegistryLookups,
): Promise<Allow | Undecided | 'no help'> {
  const verdict = await verifyReference(query, written, digest, steps);
  if (verdict.verdict === 'deny') return 'no help';
  // A container that runs may have outlived its tag. That counts only if its digest was checked, not merely its name.
  if (query.runningDigest === digest && verdict.digest === digest) return verdict;

  const current = await steps.resolveTag(written);
  if (!('verdict' in current)) return current.digest === digest ? { ...verdict, digest } : 'no help';
  if (current.code === 'image-not-found') return 'no help';
  const isGraver = verdict.verdict === 'error' && kindOf(verdict) !== 'outage';
  return { ...(isGraver ? verdict : current), scope: verdict.scope, digest };
}
