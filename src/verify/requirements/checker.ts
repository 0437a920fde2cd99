import type { StoredSignature } from '../../image/stored-signature.ts';
import { pastLimit, toUndecided } from '../../image/verdict.ts';
import { isReferenceRule, type Requirement, type SignatureRequirement } from '../../policy/requirement.ts';
import type { RegistryClient } from '../../registry/client.ts';
import type { RemoteRepository } from '../../registry/repository.ts';
import type { TrustedRoot } from '../../signature/sigstore/trusted-root.ts';
import { LIMITS } from '../../support/limits.ts';
import { getOrCreate } from '../../support/values.ts';
import type { Acceptance } from '../accept/accept.ts';
import type { ImageNode } from '../image-tree.ts';
import { type Failure, mergePasses, noneOf, type Outcome, PASS } from '../outcome.ts';
import type { Executor } from '../workers/executor.ts';
import { checkAtLeast } from './at-least.ts';
import { checkNonRootUser } from './non-root-user.ts';
import { checkReferenceRule, type Requested } from './reference-rules.ts';
import { checkSignatures } from './signature.ts';

export interface CheckContext extends Requested {
  readonly isSingleImage: boolean;
  readonly registry: RegistryClient;
  readonly repository: RemoteRepository;
  readonly executor: Executor;
  readonly publicRoot: TrustedRoot | undefined;
  /** Receives each step, for `--explain`. */
  readonly explain?: ((step: string) => void) | undefined;
}

/** Checks one requirement against one manifest of an image. */
export class RequirementChecker {
  readonly #context: CheckContext;
  readonly #searches = new Map<Requirement, Map<string, Promise<Outcome>>>();
  #checks = 0;

  constructor(context: CheckContext) {
    this.#context = context;
  }

  /** A signature on an index covers the images in it, so `atLeast` can add signers of the index to those of a platform. */
  async check(requirement: Requirement, node: ImageNode, exhaustive = false): Promise<Outcome> {
    if (isReferenceRule(requirement)) {
      return checkReferenceRule(requirement, this.#context) ?? { ...PASS, ways: [[JSON.stringify(requirement)]] };
    }
    if (requirement.type === 'nonRootUser')
      return checkNonRootUser(this.#context.repository, node.digest).catch(toUndecided);
    if (requirement.type === 'atLeast')
      return checkAtLeast(requirement, (part, all) => this.check(part, node, all), exhaustive);
    let outcome: Outcome | undefined;
    for (const digest of [...node.ancestors, node.digest]) {
      const next = await this.#search(requirement, digest, exhaustive);
      outcome = outcome ? either(next, outcome) : next;
      if (outcome.verdict === 'allow' && !exhaustive) break;
    }
    return outcome ?? toUndecided('no manifest was checked');
  }

  #search(requirement: SignatureRequirement, digest: string, exhaustive: boolean): Promise<Outcome> {
    const known = getOrCreate(this.#searches, requirement, () => new Map());
    return getOrCreate(known, `${digest} ${String(exhaustive)}`, async () => {
      const failures: Failure[] = [];
      for (const repository of this.#signatureRepositories(requirement)) {
        if (++this.#checks > LIMITS.checksPerImage) return tooManyChecks();
        const image = { repository, requested: this.#context.reference, digest };
        const accept = (stored: StoredSignature): Promise<Acceptance> => this.#accept(requirement, stored, digest);
        const outcome = await checkSignatures({ requirement, image, exhaustive, accept });
        if (outcome.verdict === 'allow') return outcome;
        failures.push(outcome);
      }
      // A mirror's answer stands though the origin cannot be reached, which is the normal state of an air gap.
      const answered = failures.filter((failure) => failure.verdict === 'deny' || !failure.outage);
      return noneOf(...((answered.length > 0 ? answered : failures) as [Failure, ...Failure[]]));
    });
  }

  /** The image's own repository, or else the mirrors and the location of `signatureRepository`. */
  #signatureRepositories(requirement: SignatureRequirement): RemoteRepository[] {
    const { registry, repository, reference } = this.#context;
    const elsewhere = 'signatureRepository' in requirement ? requirement.signatureRepository : undefined;
    if (!elsewhere) return [repository];
    const { caller } = repository;
    return caller.access.endpoints({ ...reference, ...elsewhere }).map((endpoint) => registry.open(caller, endpoint));
  }

  async #accept(requirement: SignatureRequirement, stored: StoredSignature, digest: string): Promise<Acceptance> {
    if (++this.#checks > LIMITS.checksPerImage) throw tooManyChecks();
    const { executor, repository, reference, explain } = this.#context;
    const publicRoot =
      'trustedRoot' in requirement && requirement.trustedRoot === 'public' ? this.#context.publicRoot : undefined;
    const result = await executor
      .acceptSignature(
        { requirement, stored, reference, digest, publicRoot },
        { tenant: repository.caller.access.tenant, lane: repository.caller.lane },
      )
      .catch(toErrorAcceptance);
    explain?.(
      `${requirement.type}: ${stored.store} ${stored.label} of ${digest.slice(0, 19)} ${describeAcceptance(result)}`,
    );
    return result;
  }
}

function either(a: Outcome, b: Outcome): Outcome {
  if (a.verdict !== 'allow' && b.verdict !== 'allow') return noneOf(a, b);
  return mergePasses([a, b].filter((outcome) => outcome.verdict === 'allow'));
}

/** A check that ran out of time or memory fails by itself. */
function toErrorAcceptance(error: unknown): Acceptance {
  const { code, message } = toUndecided(error);
  return { verdict: 'error', code, message };
}

function tooManyChecks(): ReturnType<typeof pastLimit> {
  return pastLimit('checksPerImage', 'the number of signature checks');
}

function describeAcceptance(result: Acceptance): string {
  switch (result.verdict) {
    case 'allow':
      return `counts: signed by ${result.signer}`;
    case 'deny':
      return `does not count (${result.code}): ${result.reason}`;
    case 'other':
      return `does not count: it is ${result.what}`;
    case 'error':
      return `could not be checked (${result.code}): ${result.message}`;
  }
}
