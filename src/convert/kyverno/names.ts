// Kyverno's own ConfigMap says which name an image pattern is matched against, for an image that a pod writes without a
// registry. Countersign reads such an image as one of Docker Hub's, as a node does.
import { DOCKER_HUB, foldHost, looksLikeHost } from '../../image/reference.ts';
import { digString } from '../../parse/values.ts';
import { compilePattern } from '../../policy/expressions/pattern.ts';
import { hostOfScope } from '../../policy/scope-names.ts';
import { InputError } from '../../support/errors.ts';
import { quote } from '../../support/text.ts';
import type { Conversion, Source } from '../conversion.ts';
import { EVERY_IMAGE } from '../draft.ts';
import { kyvernoReach } from '../globs.ts';
import { wildcardPattern } from '../requirements.ts';
import type { Pattern } from '../scopes.ts';

export interface Naming {
  readonly defaultRegistry: string;
  /** False if a short name is matched as it is written. */
  readonly addsRegistry: boolean;
}

const SETTINGS = ['defaultRegistry', 'enableDefaultRegistryMutation'];

export function readNaming(conversion: Conversion): Naming {
  const settingOf = (source: Source | undefined, key: string): string | undefined =>
    digString(source?.fields.value, 'data', key);
  // The chart names the ConfigMap after its release.
  const [source, other] = conversion.sources.filter(
    (each) => each.kind === 'ConfigMap' && SETTINGS.some((key) => settingOf(each, key) !== undefined),
  );
  if (other) throw new InputError(`${source?.label ?? ''} and ${other.label} both hold Kyverno's settings; give one`);
  if (source) conversion.take('', ['ConfigMap'], source.name);
  return {
    defaultRegistry: settingOf(source, 'defaultRegistry') || DOCKER_HUB,
    // These are the words that Go reads as false.
    addsRegistry: !/^(?:0|f|false)$/i.test(settingOf(source, 'enableDefaultRegistryMutation') ?? ''),
  };
}

/** Returns `pattern`, and one for Docker Hub if it also matches short names that its own scopes do not cover. */
export function withShortNames(
  pattern: Pattern,
  { defaultRegistry, addsRegistry }: Naming,
  conversion: Conversion,
): Pattern[] {
  const { written, place, scopes, isExact } = pattern;
  if (scopes.includes(EVERY_IMAGE) && isExact) return [pattern];
  const onHub = (path: string): Pattern => ({
    ...kyvernoReach(`${DOCKER_HUB}/${path}`),
    isExact: false,
    written,
    place,
  });
  if (!addsRegistry && written.includes('/') && looksLikeHost(hostOfScope(written))) return [pattern];
  if (!addsRegistry) return scopes.length > 0 ? [pattern, onHub(written)] : [onHub(written)];

  const prefix = `${defaultRegistry}/`;
  const matchesPrefix = compilePattern(wildcardPattern(hostOfScope(written))).matches(defaultRegistry);
  if (foldHost(defaultRegistry) === DOCKER_HUB || !(matchesPrefix || written.startsWith(prefix))) return [pattern];
  conversion.problems.add(
    `${place}: ${quote(written)} also matches images with no registry, which Kyverno sends to ${quote(defaultRegistry)} and a node to Docker Hub, so its requirements apply there too; write each image with its registry, and leave Kyverno's ConfigMap out`,
  );
  return [pattern, onHub(written.startsWith(prefix) ? written.slice(prefix.length) : '*')];
}

/** False, with a problem, for a skip of Docker Hub's images where Kyverno sends short names to another registry. */
export function sparesNoShortName(
  { scopes, written, place }: Pattern,
  naming: Naming,
  conversion: Conversion,
): boolean {
  const { defaultRegistry, addsRegistry } = naming;
  if (!addsRegistry || foldHost(defaultRegistry) === DOCKER_HUB || !scopes.map(hostOfScope).includes(DOCKER_HUB))
    return true;
  conversion.problems.add(
    `${place}: ${quote(written)} would also skip images with no registry, which Kyverno sends to ${quote(defaultRegistry)}, so it lets nothing in`,
  );
  return false;
}
