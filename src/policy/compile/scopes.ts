import { isSha256Digest } from '../../image/digest.ts';
import { formatReference, tryParseReference } from '../../image/reference.ts';
import { at, InputError } from '../../support/errors.ts';
import { LIMITS, PastLimitError } from '../../support/limits.ts';
import { getOrCreate } from '../../support/maps.ts';
import { didYouMean } from '../../support/suggest.ts';
import { quote } from '../../support/text.ts';
import type { Scope, ScopeTable } from '../policy.ts';
import { flatten, needsOf, type Requirement } from '../requirement.ts';
import { hasStar } from '../requirements/signature-repository.ts';
import type { WrittenPolicy } from '../schema/policy.ts';
import { formatPath } from '../schema/validate.ts';
import { foldScope, isPlainScope, whyDigestNeverMatches, whyScopeNeverMatches } from '../scope-names.ts';
import { acceptsAnything, rejectsAll } from '../scopes.ts';
import type { RequirementCompiler } from './requirements.ts';

export const IMAGE_TRANSPORTS = ['docker', 'atomic'];
const OTHER_TRANSPORTS = 'containers-storage dir docker-archive docker-daemon oci oci-archive ostree sif tarball'.split(
  ' ',
);
const ATOMIC_SCOPE = /^[^/]*(?:\/[^:/]*(?:\/[^:/]*(?::[^:/]*)?)?)?$/;

export async function compileScopes(
  written: WrittenPolicy,
  compiler: RequirementCompiler,
  warn: (message: string) => void,
): Promise<ScopeTable> {
  const transports = written.transports ?? {};
  for (const name of Object.keys(transports)) {
    if ([...IMAGE_TRANSPORTS, ...OTHER_TRANSPORTS].includes(name)) continue;
    warn(`the unknown transport ${quote(name)} governs no image${didYouMean(name, IMAGE_TRANSPORTS)}`);
  }
  const compile = async (list: WrittenPolicy['default'], path: string[], scope: string): Promise<Requirement[]> => {
    const requirements = await compiler.compileList(list, path);
    return at(formatPath(path), () => requirements.map((requirement) => boundToScope(requirement, scope)));
  };
  const byDefault = { label: 'default', requirements: await compile(written.default, ['default'], '') };
  const tables = { docker: new Map<string, Scope>(), atomic: new Map<string, Scope>() };
  const digests = new Map<string, Map<string, Scope>>();

  for (const transport of ['docker', 'atomic'] as const) {
    for (const [name, list] of Object.entries(transports[transport] ?? {})) {
      const path = ['transports', transport, name];
      if (transport === 'atomic' && !ATOMIC_SCOPE.test(name)) {
        throw new InputError(`${formatPath(path)}: an atomic scope has the form host[/namespace[/stream[:tag]]]`);
      }
      const label = transport === 'docker' ? quote(name) : `atomic ${quote(name)}`;
      const folded = foldScope(name);
      const scope = { label, requirements: await compile(list, path, folded) };
      const pinned = digestScope(folded, scope);
      const problem = pinned ? whyDigestNeverMatches(folded) : whyScopeNeverMatches(folded);
      if (problem) warn(`scope ${label} can never match: ${problem}`);
      if (pinned)
        add(
          getOrCreate(digests, pinned.name, () => new Map()),
          pinned.digest,
          scope,
          warn,
        );
      else add(tables[transport], folded, scope, warn);
    }
  }
  return { ...tables, digests, fallback: tables.docker.get('') ?? tightened(byDefault, tables.atomic.get('')) };
}

/**
 * Records the scope in each `signatureRepository` that has a `*`. Any other requirement is returned as it is, since
 * scopes share equal requirements.
 */
function boundToScope(requirement: Requirement, scope: string): Requirement {
  if (!flatten([requirement]).some((each) => hasStar(needsOf(each).signatureRepository))) return requirement;
  if (!isPlainScope(scope))
    throw new InputError(
      'a "*" in signatureRepository needs a scope that is a plain host or path, with no "*", tag or digest',
    );
  const { parts, signatureRepository } = needsOf(requirement);
  const bound = signatureRepository
    ? { signatureRepository: { ...signatureRepository, scope } }
    : { of: parts.map((part) => boundToScope(part, scope)) };
  return Object.assign({}, requirement, bound);
}

/**
 * Combines a policy's `default` requirements with those of the catch-all scope `""` under the `atomic` transport. Stock
 * policy.json files accept anything under transports that they do not use, so that scope may add requirements to
 * `default` but never relax it.
 */
function tightened(byDefault: Scope, atomic: Scope | undefined): Scope {
  if (!atomic || acceptsAnything(atomic) || rejectsAll(byDefault)) return byDefault;
  if (acceptsAnything(byDefault)) return atomic;
  return { label: `default and ${atomic.label}`, requirements: [...byDefault.requirements, ...atomic.requirements] };
}

/**
 * Returns the repository and digest of a policy scope of the form `repo@digest`, or undefined for any other scope.
 * Throws if the digest is not SHA-256. A spelling that podman would never match, such as `repo:tag@digest` copied from
 * a pod, counts only if the scope's requirement is `reject`.
 */
function digestScope(folded: string, scope: Scope): { name: string; digest: string } | undefined {
  const reference = folded.includes('@') ? tryParseReference(folded) : undefined;
  if (reference?.digest === undefined) return undefined;
  if (!isSha256Digest(reference.digest)) throw new InputError(`scope ${quote(folded)}: a digest scope must use sha256`);
  const isCanonical = reference.tag === undefined && formatReference(reference) === folded;
  return isCanonical || rejectsAll(scope) ? { name: reference.name, digest: reference.digest } : undefined;
}

/**
 * Adds a scope. If another spelling of it is already in the table, the requirements of both apply, so that neither can
 * relax the other. Throws if together they exceed `LIMITS.requirementsPerScope`.
 */
function add(table: Map<string, Scope>, key: string, scope: Scope, warn: (message: string) => void): void {
  const twin = table.get(key);
  if (!twin) {
    table.set(key, scope);
    return;
  }
  const requirements = [...new Set([...twin.requirements, ...scope.requirements])];
  if (requirements.length > Math.min(twin.requirements.length, scope.requirements.length)) {
    warn(`scopes ${twin.label} and ${scope.label} name the same images, so the requirements of both apply`);
  }
  if (flatten(requirements).length > LIMITS.requirementsPerScope) {
    throw new PastLimitError('requirementsPerScope', `scope ${twin.label}, with its other spellings,`);
  }
  table.set(key, { label: twin.label, requirements });
}
