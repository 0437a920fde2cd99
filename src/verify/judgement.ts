import { formatPlatform, runnableEntries } from '../image/platform.ts';
import { STAGE, toUndecided, Undecided } from '../image/verdict.ts';
import type { Policy, Scope } from '../policy/policy.ts';
import { isReferenceRule, type Requirement } from '../policy/requirement.ts';
import { rejectsAll } from '../policy/scopes.ts';
import { printable } from '../support/text.ts';
import { type ImageNode, ImageTree } from './image-tree.ts';
import { allOf, type Failure, noneOf, type Outcome, PASS } from './outcome.ts';
import { type CheckContext, RequirementChecker } from './requirements/checker.ts';

/** Judges one digest under one policy: the rules for indexes and for digest scopes. */
export class Judgement {
  readonly #policy: Policy;
  readonly #context: CheckContext;
  readonly #tree: ImageTree;
  readonly #checker: RequirementChecker;
  readonly #digestScopes: ReadonlyMap<string, Scope> | undefined;

  constructor(policy: Policy, context: CheckContext, digest: string) {
    this.#policy = policy;
    this.#context = context;
    this.#tree = new ImageTree(context.repository, digest);
    this.#checker = new RequirementChecker(context);
    this.#digestScopes = policy.scopes.digests.get(context.reference.name);
  }

  /** `named` is the scope that the image's name selects. */
  run(named: Scope): Promise<Outcome> {
    return this.#judge(this.#tree.root, named);
  }

  async #judge(node: ImageNode, inherited: Scope): Promise<Outcome> {
    const own = this.#digestScopes?.get(node.digest);
    const scope = own ?? inherited;
    if (own) this.#context.explain?.(`digest scope ${own.label} wins`);
    const checks = scope.requirements.map(async (requirement): Promise<Outcome> => {
      const outcome = await this.#holds(requirement, node, own === undefined);
      return outcome.verdict === 'deny' ? { ...outcome, scope: scope.label } : outcome;
    });
    const isRejected = own !== undefined && rejectsAll(own);
    if (!isRejected && mayRestrictOthers(this.#digestScopes, node.digest)) checks.push(this.#judgeSingledOut(node));
    return allOf(checks);
  }

  /** Entries that have a digest scope answer to it, whatever their platform and whoever signed the index. */
  async #judgeSingledOut(node: ImageNode): Promise<Outcome> {
    const entries = (await this.#tree.entriesOf(node)) ?? [];
    return allOf(
      entries.map(async (entry) => {
        const scope = this.#digestScopes?.get(entry.digest);
        return onPlatform(entry, await (scope ? this.#judge(entry, scope) : this.#judgeSingledOut(entry)));
      }),
    );
  }

  /** A requirement must hold for the manifest itself, or else for every platform image in it. */
  async #holds(requirement: Requirement, node: ImageNode, yieldsToDigestScopes: boolean): Promise<Outcome> {
    const own = await this.#checker.check(requirement, node);
    const singledOut = yieldsToDigestScopes ? this.#digestScopes : undefined;
    if (own.verdict === 'allow' || (isReferenceRule(requirement) && !singledOut)) return own;
    if (this.#context.isSingleImage && node === this.#tree.root) return own;
    const entries = await this.#tree.entriesOf(node).catch(toUndecided);
    if (entries instanceof Undecided) return withoutManifest(own, entries);
    if (!entries) return own;
    const images = runnableEntries(entries, this.#policy.platforms);
    this.#context.explain?.(
      `${requirement.type} does not hold for the index itself; platform images to check: ${images.length}`,
    );
    if (images.length === 0)
      return own.verdict === 'deny' ? { ...own, reason: `${own.reason}, and the index lists no image to run` } : own;
    const each = await allOf(
      images.map(async (image) =>
        singledOut?.has(image.digest)
          ? PASS
          : onPlatform(image, await this.#holds(requirement, image, yieldsToDigestScopes)),
      ),
    );
    return each.verdict === 'allow' ? each : noneOf(each, own);
  }
}

export function acceptsAnything({ requirements }: Scope): boolean {
  return requirements.every(({ type }) => type === 'insecureAcceptAnything');
}

/** Whether a digest scope other than that of `digest` could deny something inside it. */
export function mayRestrictOthers(scopes: ReadonlyMap<string, Scope> | undefined, digest: string | undefined): boolean {
  for (const [other, scope] of scopes ?? []) {
    if (other !== digest && !acceptsAnything(scope)) return true;
  }
  return false;
}

/** A signature that was found and refused says more than a missing manifest does. */
function withoutManifest(own: Failure, error: Undecided): Failure {
  return error.code === 'image-not-found' && own.verdict === 'deny' && own.stage > STAGE.nothingFound
    ? own
    : noneOf(own, error);
}

function onPlatform({ platform, digest }: ImageNode, outcome: Outcome): Outcome {
  if (outcome.verdict !== 'deny') return outcome;
  return {
    ...outcome,
    reason: `for ${platform ? printable(formatPlatform(platform), 80) : `entry ${digest}`}, ${outcome.reason}`,
  };
}
