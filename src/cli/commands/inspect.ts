import { Document } from 'yaml';
import { isVerified } from '../../audit/trial.ts';
import { prepareBase } from '../../draft/base.ts';
import type { DraftTools } from '../../draft/examine-all.ts';
import type { Outcome } from '../../draft/outcome.ts';
import { isLoopback, parseImage, type Reference, referencesOf } from '../../image/reference.ts';
import { compileTrusts, describerFor, signatureRequirementsOf } from '../../inspect/check.ts';
import { type FoundSignature, type Inspection, listSignatures } from '../../inspect/inspect.ts';
import { suggestPolicy } from '../../inspect/suggest-policy.ts';
import { draftScopes, scopeAsWritten } from '../../inspect/suggest.ts';
import { PolicySet } from '../../policy/in-force/policy-set.ts';
import { LayeredRegistryConfig, toNamedHosts } from '../../policy/in-force/registry-config.ts';
import { withLookaside } from '../../policy/in-force/trials.ts';
import type { Policy } from '../../policy/policy.ts';
import { readPolicySources } from '../../policy/read/disk.ts';
import type { PolicySource } from '../../policy/read/source.ts';
import { flatten, needsOf } from '../../policy/requirement.ts';
import { signatureRepositoryFor } from '../../policy/requirements/signature-repository.ts';
import { findScope } from '../../policy/scopes.ts';
import { type CommentedScope, newPolicyDocument, YAML_OPTIONS } from '../../policy/tools/yaml-text.ts';
import { findListing } from '../../publishers/catalogue.ts';
import { trustsOf } from '../../publishers/entries.ts';
import { at } from '../../support/errors.ts';
import { quote } from '../../support/text.ts';
import { callerOf, type Query } from '../../verify/query.ts';
import { openTarget, type Tools } from '../../verify/target.ts';
import { inlineExecutor } from '../../verify/workers/executor.ts';
import { renderAdvice, renderList } from '../inspect-text.ts';
import { type JudgingFlags, startJudging } from '../judging.ts';
import { type OfferFlags, readOffer } from '../offer.ts';
import { EXIT, type ExitCode, print, printJson, warn } from '../output.ts';
import { loadPolicy } from '../setup.ts';

export interface InspectFlags extends JudgingFlags, OfferFlags {
  readonly policy?: string;
  readonly output: 'text' | 'json';
}

export async function inspect(image: string, flags: InspectFlags): Promise<ExitCode> {
  const reference = at(quote(image), () => parseImage(image));
  const offer = await readOffer(flags);
  const sources = flags.policy === undefined ? [] : await readPolicySources(flags.policy);
  const policies = await Promise.all(sources.map(loadPolicy));
  const registryConfig = registryConfigFor(reference, policies, offer.lookaside);
  const empty = await prepareBase({ given: undefined, typedHosts: [], lookaside: undefined });
  const policy = { ...empty.policy, registryConfig, platforms: policies[0]?.platforms };
  const judging = await startJudging(flags, { api: undefined, policies, executor: inlineExecutor });
  const tools = { ...judging, verifier: judging.newVerifier(), offer, onProgress: () => undefined };
  const query = {
    image,
    policy,
    keychain: () => judging.keychainFor({ namespace: '', serviceAccount: '', secrets: [] }),
  };

  const { digest, signatures, failures } = await inspectAll(query, policies, tools);
  const problems = [...new Set(failures.map(({ code, reason }) => `${code}: ${reason}`))];
  const given = await verifyingScope(query, sources, policies, tools);
  const { scopes, outcome } = given ? { scopes: [given], outcome: undefined } : await draftScopes(image, policy, tools);
  const suggestion = scopes.length > 0 ? newPolicyDocument(scopes) : templateFor(reference, signatures, outcome);
  if (flags.output === 'json') {
    printJson({ image, digest, signatures, problems, policy: (suggestion?.toJS() as unknown) ?? null });
  } else {
    const hasLookaside = registryConfig.store(reference).lookaside !== undefined;
    const advice = renderAdvice(outcome, suggestion, scopes.length > 0);
    print([renderList(image, { digest, signatures }, hasLookaside), ...advice].join('\n\n'));
    for (const problem of problems) warn(`the list may be incomplete: ${problem}`);
  }
  return problems.length > 0 ? EXIT.error : EXIT.allow;
}

/** Lists and verifies the image's signatures, also where its scope or the catalogue says that they are kept. */
async function inspectAll(
  query: Query,
  policies: readonly Policy[],
  { offer, tools }: DraftTools & { tools: Tools },
): Promise<Inspection> {
  const [reference] = referencesOf(parseImage(query.image));
  const listing = findListing(reference.name);
  const trusts = listing ? trustsOf(listing, offer.trustedRoot) : [];
  const published = await compileTrusts(trusts);
  const lookaside = offer.lookaside === undefined ? trusts.find((trust) => trust.lookaside)?.lookaside : undefined;
  const policy = withLookaside(query.policy, reference, lookaside);
  const { registry } = tools;
  const target = await openTarget(
    { ...query, policy },
    reference,
    await registry.locate(await callerOf(query, reference), reference),
    tools,
  );
  const { repository, tree } = target;

  const governing = flatten(policies.flatMap(({ scopes }) => findScope(scopes, reference).requirements));
  const endpoints = [...governing, ...published]
    .flatMap((each) => needsOf(each).signatureRepository ?? [])
    .flatMap((each) => signatureRepositoryFor(each, reference) ?? [])
    .flatMap((each) => policy.registryConfig.endpoints({ ...reference, ...each }));
  const elsewhere = [...new Set(endpoints)]
    .filter(({ name }) => name !== repository.endpoint.name)
    .map((endpoint) => registry.open(repository.caller, endpoint));
  const describe = await describerFor(target, [...signatureRequirementsOf(policies), ...published], offer);
  return listSignatures({ repository, reference, digest: tree.root.digest }, elsewhere, describe);
}

/** Returns the scope of `--policy` under which the image verifies, if there is one. */
async function verifyingScope(
  query: Query,
  sources: readonly PolicySource[],
  policies: readonly Policy[],
  { verifier, timeoutMs }: DraftTools,
): Promise<CommentedScope | undefined> {
  for (const policy of new PolicySet(policies).policies) {
    const source = sources.find(({ name }) => name === policy.name);
    const finding = await verifier.verify(query.image, policy, { keychain: query.keychain, timeoutMs });
    if (source && isVerified(finding)) return scopeAsWritten(source, finding, parseImage(query.image).name);
  }
  return undefined;
}

/** Returns a policy for the signatures whose key is not at hand, for the user to fill in. */
function templateFor(
  reference: Reference,
  signatures: readonly FoundSignature[],
  outcome: Outcome | undefined,
): Document | undefined {
  if (outcome?.kind !== 'left' || outcome.cause === 'mismatch') return undefined;
  const keyed = signatures.filter(({ requirement }) => !requirement?.keyless);
  const template = suggestPolicy(reference, keyed, undefined);
  return template && new Document(template, YAML_OPTIONS);
}

/**
 * Returns the registry settings for `inspect`. The user named these hosts, so they may have local addresses. As in
 * docker and cosign, a loopback registry may use plain HTTP, unless a policy is given.
 */
function registryConfigFor(
  { host }: Reference,
  policies: readonly Policy[],
  lookaside: string | undefined,
): LayeredRegistryConfig {
  const lookasideUrl = lookaside === undefined ? undefined : URL.parse(lookaside);
  const isLocal = policies.length === 0 && isLoopback(host);
  const given = {
    registries: isLocal ? [{ prefix: host, location: host, insecure: true, blocked: false, mirrors: [] }] : [],
    stores: new Map([['', { lookaside, useAttachments: true }]]),
    aliases: new Map(),
    authorities: [],
  };
  return new LayeredRegistryConfig(
    [given, ...policies],
    toNamedHosts([host, lookasideUrl?.host ?? host, ...policies.flatMap(({ namedHosts }) => namedHosts)]),
  );
}
