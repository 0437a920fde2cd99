// Converts the image policies of OpenShift, policy-controller, Kyverno and Notation (the source tools) into policy
// ConfigMaps. The result admits no more than the source, apart from the listed differences and --approximate.
import type { JsonObject } from '../parse/values.ts';
import { type Mode, NAME_LABEL } from '../policy/policy.ts';
import { InputError } from '../support/errors.ts';
import { listSome } from '../support/text.ts';
import { toConfigMaps } from './config-maps.ts';
import { Conversion, type ConversionOptions } from './conversion.ts';
import type { Draft } from './draft.ts';
import { convertImageValidating } from './kyverno/image-validating.ts';
import { convertKyverno } from './kyverno/policies.ts';
import { named, namesOf } from './namespaces.ts';
import { convertNotation } from './notation/trust-policy.ts';
import { convertOpenShift } from './openshift.ts';
import { convertPolicyController } from './policy-controller/policies.ts';

export interface ConvertOptions extends ConversionOptions {
  /** Countersign's own namespace. */
  readonly namespace: string;
  /** Overrides the modes of the source policies. */
  readonly mode?: Mode | undefined;
}

export interface Converted {
  readonly configMaps: readonly JsonObject[];
  /** What could not be translated. */
  readonly problems: readonly string[];
  readonly warnings: readonly string[];
  /** Ways in which Countersign admits more than the source, which no setting can change. */
  readonly differences: readonly string[];
}

const TRANSLATORS = [
  convertOpenShift,
  convertPolicyController,
  convertKyverno,
  convertImageValidating,
  convertNotation,
];

/** Added if the result has no cluster policy, because Countersign would then refuse every pod. */
const ADMIT_THE_REST: Draft = {
  name: 'admit-unmatched',
  source: 'the default of the source, which admits what no policy matches',
  mode: 'audit',
  scopes: new Map(),
};

const DIFFERENCES = [
  'either an index or all of its platform images may be signed',
  'every spelling of an image name counts as that image',
  "the chart skips kube-system and Countersign's own namespace",
];
const COSIGN_DIFFERENCES = [
  "cosignSigned and attested read every format of cosign's, both legacy tags and bundles",
  'a key passes with SHA-256, SHA-384 or SHA-512, whichever hash the source named',
  "a bad timestamp, or another signer's attestation, is ignored and is not fatal",
];

export async function convertPolicies(objects: readonly JsonObject[], options: ConvertOptions): Promise<Converted> {
  const conversion = new Conversion(objects, options);
  const translated = TRANSLATORS.flatMap((translate) => translate(conversion));
  if (translated.length === 0 && conversion.problems.size === 0) {
    const found = listSome(conversion.sources.map(({ label }) => label));
    throw new InputError(`there is no image policy of OpenShift, policy-controller, Kyverno or Notation in ${found}`);
  }
  for (const { kind, label } of conversion.untaken) conversion.warn(label, `left out: ${whyLeftOut(kind)}`);
  const drafts = translated.flatMap((draft) => resolvePlacement(draft, conversion));
  if (drafts.every(({ namespace }) => namespace !== undefined)) drafts.push(ADMIT_THE_REST);
  const withMode = drafts.map((draft) => ({ ...draft, mode: options.mode ?? draft.mode }));
  const configMaps = await toConfigMaps(withMode, options.namespace, conversion);
  const requirements = JSON.stringify(drafts.map(({ scopes }) => [...scopes.values()]));
  const usesCosign = ['cosignSigned', 'attested'].some((type) => requirements.includes(`"type":"${type}"`));
  return {
    configMaps,
    problems: [...conversion.problems],
    warnings: [...conversion.warnings],
    differences: [...(usesCosign ? COSIGN_DIFFERENCES : []), ...DIFFERENCES],
  };
}

function whyLeftOut(kind: string): string {
  if (kind === 'PolicyException') return 'it has no equivalent, so the result is stricter';
  if (['Secret', 'ConfigMap', 'TrustRoot'].includes(kind)) return 'no image policy uses it';
  return 'it is not an image policy of Kyverno, policy-controller, OpenShift or Notation';
}

/**
 * Returns the converted policy in a list of one, or an empty list if its selector's rules on namespace names leave no
 * namespace. Removes a namespace policy's selector, because such a policy always applies to its whole namespace.
 */
function resolvePlacement(draft: Draft, conversion: Conversion): Draft[] {
  const { selector = [], namespace, source } = draft;
  const names = namesOf(namespace === undefined ? selector : [named([namespace]), ...selector]);
  if (names?.length === 0) return [];
  if (namespace === undefined) return [draft];
  if (selector.some(({ key }) => key !== NAME_LABEL))
    conversion.warn(source, 'a namespace policy takes no namespaceSelector, so the result is stricter');
  return [{ ...draft, selector: [] }];
}
