import { InputError, located } from '../../support/errors.ts';
import { LIMITS, PastLimitError } from '../../support/limits.ts';
import type { TrustLoader } from '../keys/trust-loader.ts';
import { flatten, type Requirement } from '../requirement.ts';
import { compileLeaf } from '../requirements/index.ts';
import type { WrittenRequirement } from '../schema/policy.ts';
import { formatPath, type Path } from '../schema/validate.ts';

/**
 * Compiles requirements and enforces the limits on their number and depth. Equal requirements share one object, to save
 * memory.
 */
export class RequirementCompiler {
  readonly #trust: TrustLoader;
  readonly #compiled = new Map<string, Requirement>();

  constructor(trust: TrustLoader) {
    this.#trust = trust;
  }

  async compileList(written: readonly WrittenRequirement[], path: Path, depth = 1): Promise<Requirement[]> {
    if (depth > LIMITS.requirementDepth) throw new PastLimitError('requirementDepth', formatPath(path));
    const list: Requirement[] = [];
    let total = 0;
    for (const [index, each] of written.entries()) {
      const requirement = await this.#compile(each, [...path, index], depth);
      list.push(requirement);
      total += flatten([requirement]).length;
      if (total > LIMITS.requirementsPerScope) throw new PastLimitError('requirementsPerScope', formatPath(path));
    }
    return list;
  }

  async #compile(written: WrittenRequirement, path: Path, depth: number): Promise<Requirement> {
    if ('of' in written) {
      if (written.type === 'atLeast' && written.count > written.of.length)
        throw new InputError(
          `${formatPath(path)}: count is ${written.count}, but "of" lists only ${written.of.length}`,
        );
      return { ...written, of: await this.compileList(written.of, [...path, 'of'], depth + 1) };
    }
    const key = JSON.stringify(written);
    const requirement =
      this.#compiled.get(key) ??
      (await compileLeaf(written, this.#trust).catch((error: unknown) => {
        throw located(formatPath(path), error);
      }));
    this.#compiled.set(key, requirement);
    return requirement;
  }
}
