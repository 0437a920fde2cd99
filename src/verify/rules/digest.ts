// The rules for one digest. A *digest scope* is a policy scope of the form `repo@sha256:…`. It overrides the scope that
// matches the image's name, even when the digest is that of a manifest inside an index. Each requirement must pass for
// the index itself, or else for every platform image in it. With `select: newest` or `all`, only the second way counts.
import { takeTurn } from '../../concurrency/turns.ts';
import { holdUntilEnd } from '../../concurrency/working-memory.ts';
import { formatPlatform, runnableEntries } from '../../image/platform.ts';
import type { Reference } from '../../image/reference.ts';
import {
  allow,
  allowsFallback,
  type Denial,
  type Doubt,
  STAGE,
  toUndecided,
  type Undecided,
  type Verdict,
  withDoubts,
} from '../../image/verdict.ts';
import type { Scope } from '../../policy/policy.ts';
import { demandsSignature, flatten, needsNoRegistry, needsOf, type Requirement } from '../../policy/requirement.ts';
import { findScope, mayRestrictOthers, rejectsAll } from '../../policy/scopes.ts';
import { jobOf } from '../../registry/caller.ts';
import type { Location } from '../../registry/client.ts';
import type { ImageNode } from '../../registry/image-tree.ts';
import { printable } from '../../support/text.ts';
import { allOf, anyOf } from '../combine.ts';
import type { Query } from '../query.ts';
import { checkRequirement } from '../requirements/index.ts';
import { firstBrokenRule } from '../requirements/reference-rules.ts';
import { openTarget, type Target, type Tools } from '../target.ts';
import { asBan } from './bans.ts';

/** The working memory of one requirement's check of one platform image. Its result is kept to the end of the job. */
const PLATFORM_BYTES = 12_288;

/**
 * Applies the policy to one digest under the name `reference`. An allow proves that this digest meets its policy scope,
 * and that each manifest inside it that has a scope for its own digest meets that scope. It does not prove that a tag
 * resolves to the digest. The promise may reject if no registry or mirror serves the image.
 */
export async function verifyDigest(
  query: Query,
  reference: Reference,
  found: Location | { digest: string },
  tools: Tools,
): Promise<Verdict> {
  const { digest } = found;
  const own = query.policy.scopes.digests.get(reference.name)?.get(digest);
  const scope = own ?? findScope(query.policy.scopes, reference);
  // If the policy has a scope for this digest, check its name-only rules, such as `reject`, before any request. Then an
  // outage cannot turn that denial into an error.
  const ban = own && firstBrokenRule(own, query, reference);
  if (ban) return { ...ban, scope: own.label, digest };
  const target = await openTarget(query, reference, found, tools);
  const verdict = await verifyManifest(target, target.tree.root, scope);
  // `nothing-found` notes that a registry returned no signature, perhaps because it hides them from these credentials.
  // Drop that note for a registry that returned some signature in another search.
  const doubts = verdict.doubts?.filter(
    (doubt) => doubt.kind !== 'nothing-found' || !target.readable.has(doubt.source),
  );
  return {
    ...verdict,
    scope: verdict.scope ?? scope.label,
    digest,
    steps: target.steps,
    sources: [...target.sources],
    doubts,
  };
}

async function verifyManifest(target: Target, node: ImageNode, inherited: Scope): Promise<Verdict> {
  const own = target.digestScopes?.get(node.digest);
  const scope = own ?? inherited;
  if (own) target.steps?.push(`digest scope ${own.label} wins`);
  // A manifest inside this index may have a policy scope for its own digest. It is then exempt from the index's scope,
  // unless that is also a scope for a digest, in which case it must meet both.
  const exempt = own ? undefined : target.digestScopes;
  const isBanned = own !== undefined && rejectsAll(own);
  const checks = scope.requirements.map(async (requirement): Promise<Verdict> => {
    const verdict = await holdsForIndexOrPlatforms(target, requirement, node, exempt);
    return verdict.verdict === 'deny' ? { ...(isBanned ? asBan(verdict) : verdict), scope: scope.label } : verdict;
  });
  if (!isBanned && mayRestrictOthers(target.digestScopes, node.digest)) checks.push(verifyScopedEntries(target, node));
  return allOf(checks);
}

/**
 * Checks each index entry that has a digest scope against that scope, whatever its platform and whoever signed the
 * index.
 */
async function verifyScopedEntries(target: Target, node: ImageNode): Promise<Verdict> {
  const entries = (await target.tree.entriesOf(node)) ?? [];
  return allOf(
    entries.map(async (entry) => {
      const scope = target.digestScopes?.get(entry.digest);
      return onPlatform(
        entry,
        await (scope ? verifyManifest(target, entry, scope) : verifyScopedEntries(target, entry)),
      );
    }),
  );
}

/** Allows if the requirement passes for this manifest, or for each runnable image in it except those in `exempt`. */
async function holdsForIndexOrPlatforms(
  target: Target,
  requirement: Requirement,
  node: ImageNode,
  exempt: ReadonlyMap<string, Scope> | undefined,
): Promise<Verdict> {
  const own = await checkRequirement(target, requirement, node);
  // With `select: newest` or `all`, a failing attestation on one platform image can outweigh a passing one on the
  // index. So the platform images decide, and the check of each includes the index's attestations.
  const platformsDecide = flatten([requirement]).some((each) => needsOf(each).everyAttestation);
  if ((own.verdict === 'allow' && !platformsDecide) || (needsNoRegistry(requirement) && !exempt)) return own;
  const isSaidToBeSingle = target.isSingleImage && node === target.tree.root;
  if (isSaidToBeSingle && own.verdict !== 'allow') return own;
  const entries = await target.tree.entriesOf(node).catch(toUndecided);
  if (!entries) return own;
  if ('verdict' in entries)
    return own.verdict === 'allow'
      ? entries
      : withoutManifest(own, withDoubts(entries, manifestDoubts(target, node, entries)));

  return holdsForPlatforms(target, requirement, { own, entries, platformsDecide }, exempt);
}

/** Checks the platform images of an index. `own` is the verdict on the index itself. */
async function holdsForPlatforms(
  target: Target,
  requirement: Requirement,
  { own, entries, platformsDecide }: { own: Verdict; entries: readonly ImageNode[]; platformsDecide: boolean },
  exempt: ReadonlyMap<string, Scope> | undefined,
): Promise<Verdict> {
  const images = runnableEntries(entries, target.query.policy.platforms);
  target.steps?.push(
    `${requirement.type} does not hold for the index itself; platform images to check: ${images.length}`,
  );
  if (images.length === 0)
    return own.verdict === 'deny' ? { ...own, reason: `${own.reason}, and the index lists no image to run` } : own;
  const job = jobOf(target.repository.caller);
  holdUntilEnd(job, images, images.length * PLATFORM_BYTES);
  await takeTurn(job, images.length);
  const each = await allOf(
    images.map(async (image) =>
      exempt?.has(image.digest)
        ? allow()
        : onPlatform(image, await holdsForIndexOrPlatforms(target, requirement, image, exempt)),
    ),
  );
  const verdict = platformsDecide ? each : anyOf(each, own);
  // The index is not verified if a node may run a platform image whose own scope asks for no signature.
  const isPartlyUnchecked = images.some(
    ({ digest }) => exempt?.get(digest)?.requirements.some(demandsSignature) === false,
  );
  return verdict.verdict === 'allow' && isPartlyUnchecked ? { ...verdict, assurance: 'unchecked' } : verdict;
}

/**
 * Returns why a manifest could not be fetched: its registry was down, or no longer has the image. That decides whether
 * the image's receipt (a saved record that the image was allowed) is used as a fallback or invalidated.
 */
function manifestDoubts({ repository, tree, endpointDoubts }: Target, node: ImageNode, error: Undecided): Doubt[] {
  const source = repository.endpoint.name;
  if (allowsFallback(error)) return [...endpointDoubts, { kind: 'down', source }];
  const isDeleted = error.code === 'image-not-found' && node === tree.root;
  return isDeleted ? [...endpointDoubts, { kind: 'no-image', source }] : [...endpointDoubts];
}

/**
 * Chooses between `own`, the verdict on the manifest's signatures, and the `error` from fetching the manifest itself. A
 * rejected signature is a more useful reason than `image-not-found`.
 */
function withoutManifest(own: Denial | Undecided, error: Undecided): Verdict {
  // That the image itself is forbidden says more than that its signatures are.
  if (error.code === 'unauthorized') return anyOf(error, own);
  const wasRefused = own.verdict === 'deny' && own.stage > STAGE.nothingFound;
  return error.code === 'image-not-found' && wasRefused ? own : anyOf(own, error);
}

function onPlatform({ platform, digest }: ImageNode, verdict: Verdict): Verdict {
  if (verdict.verdict !== 'deny') return verdict;
  const name = platform ? printable(formatPlatform(platform), 80) : `entry ${digest}`;
  return { ...verdict, reason: `for ${name}, ${verdict.reason}` };
}
