// A cluster reads a ConfigMap by its label and its namespace, whatever its file says. A comparison must do the same, or
// it would miss a policy that loses its label or moves out of Countersign's namespace.
import { existsSync } from 'node:fs';
import path from 'node:path';
import { DEFAULTS } from '../defaults.ts';
import { lacksLabel, placedBeside } from '../policy/read/config-maps.ts';
import { readPolicySources } from '../policy/read/disk.ts';
import { BUILD_IT, configMapsIn } from '../policy/read/gitops-folder.ts';
import { isPolicyConfigMap, KUSTOMIZATION_FILES, type PolicySource } from '../policy/read/source.ts';
import { InputError } from '../support/errors.ts';
import { listSome, quote } from '../support/text.ts';

export interface BothSides {
  readonly before: readonly PolicySource[];
  readonly after: readonly PolicySource[];
}

/** Throws for a folder with a policy's own files, if a GitOps tool would take something else from it. */
export async function readSide(given: string, warn: (message: string) => void): Promise<PolicySource[]> {
  const sources = await readPolicySources(given, warn, { refusesTwins: true });
  if (sources[0]?.directory !== path.resolve(given)) return sources;
  if (KUSTOMIZATION_FILES.some((name) => existsSync(path.join(given, name))))
    throw new InputError(`${given} has a kustomization, which decides what the cluster gets; ${BUILD_IT}`);
  // Files below a policy's folder are no part of it, so one that cannot be read is no obstacle.
  if ((await configMapsIn(given).catch(() => [])).some(isPolicyConfigMap))
    throw new InputError(`${given} holds both a policy's own files and policy ConfigMaps; keep one kind`);
  return sources;
}

export function asInCluster(
  { before, after }: BothSides,
  givenNamespace: string | undefined,
  warn: (message: string) => void,
): BothSides {
  const ownNamespace = givenNamespace ?? ownNamespaceOf(before) ?? ownNamespaceOf(after);
  const place = (source: PolicySource, needsLabel: boolean): PolicySource[] => {
    const { manifest } = source;
    if (!manifest) return [source];
    if (needsLabel && !manifest.isLabelled) {
      warn(lacksLabel(source));
      return [];
    }
    return [placedBeside(ownNamespace, source)];
  };
  // Where no ConfigMap has the label yet, a later step adds it.
  const usesLabel = (sources: readonly PolicySource[]): boolean => sources.some(({ manifest }) => manifest?.isLabelled);
  return {
    before: before.flatMap((source) => place(source, usesLabel(before))),
    after: after.flatMap((source) => place(source, usesLabel([...before, ...after]))),
  };
}

/** Returns the namespace of the ConfigMaps that are not marked as namespace policies. */
function ownNamespaceOf(sources: readonly PolicySource[]): string | undefined {
  const found = new Set(
    sources.flatMap(({ manifest, onlyNamespace }) => (onlyNamespace ? [] : (manifest?.namespace ?? []))),
  );
  if (found.has(DEFAULTS.ownNamespace)) return DEFAULTS.ownNamespace;
  if (found.size <= 1) return [...found][0];
  throw new InputError(
    `there are policies in ${listSome([...found].map(quote))}; say which is Countersign's with --own-namespace`,
  );
}
