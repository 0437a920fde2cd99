// Fetches all that any policy could ask about an image: its manifests and configs, and its signatures and attestations
// of every kind, at its registry and at each mirror. It never fetches a layer. Nothing is verified here.
import { type Reference, referencesOf } from '../image/reference.ts';
import { SIGNATURE_FORMATS } from '../image/stored-signature.ts';
import { toUndecided, type Undecided } from '../image/verdict.ts';
import { flatten, needsOf } from '../policy/requirement.ts';
import { signatureRepositoryFor } from '../policy/requirements/signature-repository.ts';
import { findScopeOfDigest } from '../policy/scopes.ts';
import type { RegistryClient } from '../registry/client.ts';
import { type ImageNode, ImageTree } from '../registry/image-tree.ts';
import type { RemoteRepository } from '../registry/repository.ts';
import { searchStores } from '../registry/stores/index.ts';
import { innermostIndex, Search } from '../registry/stores/search.ts';
import { callerOf, type Query } from '../verify/query.ts';
import { readImage } from '../verify/rules/image.ts';
import { readingsOf, verifyName } from '../verify/rules/name.ts';

const EVERY_STORE = ['podman', 'sig-tag', 'att-tag', 'referrers', 'signed-manifests'] as const;

interface Place {
  readonly query: Query;
  readonly registry: RegistryClient;
  readonly reference: Reference;
  readonly repository: RemoteRepository;
}

/**
 * Fetches an image in the way of each policy, since each may have other mirrors and lookasides. Returns the failures that
 * left something unfetched.
 */
export async function surveyImage(queries: readonly Query[], registry: RegistryClient): Promise<Undecided[]> {
  const surveys = await Promise.all(
    queries.map(async (query) => {
      const written = readImage(query.image);
      if ('verdict' in written) return { failures: [], needsRegistry: false };
      const needsRegistry = verifyName(query, referencesOf(written)[0]) === undefined;
      return { failures: await surveyUnder(query, written, registry), needsRegistry };
    }),
  );
  // A policy that asks nothing of the image need not know the way to its registry, so long as another does.
  const isReached = surveys.some(({ failures }) => failures.length === 0);
  return surveys.flatMap(({ failures, needsRegistry }) => (needsRegistry || !isReached ? failures : []));
}

/** That an image is missing is an answer and not a failure, and so is a server's lasting quirk. */
async function surveyUnder(query: Query, written: Reference, registry: RegistryClient): Promise<Undecided[]> {
  const references = readingsOf(query, written).flatMap((reading) => referencesOf(reading));
  const failures = await Promise.all(
    references.map(async (reference) => {
      const caller = await callerOf(query, reference);
      const endpoints = caller.registries.endpoints(reference);
      const places = endpoints.map((endpoint) => ({
        query,
        registry,
        reference,
        repository: registry.open(caller, endpoint),
      }));
      return (await Promise.all(places.map((place) => surveyEndpoint(place).catch(toUndecided)))).flat();
    }),
  );
  return failures
    .flat()
    .filter(({ code, doubts = [] }) => code !== 'image-not-found' && !doubts.some(({ kind }) => kind === 'quirk'));
}

async function surveyEndpoint(place: Place): Promise<Undecided[]> {
  const { reference, repository } = place;
  const digest = reference.digest ?? (await repository.resolve(reference.tag ?? '')).digest;
  const tree = new ImageTree(repository, digest);
  const surveyNode = async (node: ImageNode): Promise<Undecided[]> => {
    const surveyContent = async (): Promise<Undecided[]> => {
      const manifest = await repository.manifest(node.digest);
      if (manifest.kind === 'image' && manifest.config) await repository.blob(manifest.config, 'manifestBytes');
      return (await Promise.all(((await tree.entriesOf(node)) ?? []).map(surveyNode))).flat();
    };
    return (await Promise.all([surveyContent().catch(toUndecided), surveySignatures(place, node)])).flat();
  };
  return surveyNode(tree.root);
}

async function surveySignatures(place: Place, { digest, ancestors }: ImageNode): Promise<Undecided[]> {
  const { reference, repository } = place;
  const index = innermostIndex(repository, ancestors);
  const searches = [repository, ...signatureRepositories(place, ancestors[0] ?? digest)].flatMap((each) =>
    // Each store gets a search of its own, since a search counts what it finds against a limit.
    EVERY_STORE.map(async (store) => {
      const search = new Search(SIGNATURE_FORMATS, () => Promise.resolve(false));
      await searchStores({ repository: each, reference, digest, index }, [store], search);
      return search.failures;
    }),
  );
  return (await Promise.all(searches)).flat();
}

/** Returns the other repositories in which the policy looks for this image's signatures. */
function signatureRepositories({ query, registry, reference, repository }: Place, digest: string): RemoteRepository[] {
  const { caller } = repository;
  return flatten(findScopeOfDigest(query.policy.scopes, reference, digest).requirements)
    .flatMap((requirement) => needsOf(requirement).signatureRepository ?? [])
    .flatMap((written) => signatureRepositoryFor(written, reference) ?? [])
    .flatMap((elsewhere) => caller.registries.endpoints({ ...reference, ...elsewhere }))
    .map((endpoint) => registry.open(caller, endpoint));
}
