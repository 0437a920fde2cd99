// policy-controller applies every policy that matches an image, and by default refuses an image that none matches.
import { isDeepStrictEqual } from 'node:util';
import type { LabelRule, Mode } from '../../policy/policy.ts';
import type { Conversion, Source } from '../conversion.ts';
import { ACCEPT, anyOf, type Draft, EVERY_IMAGE, mayPassUnsigned, REJECT, type Requirements } from '../draft.ts';
import type { Fields } from '../fields.ts';
import { policyControllerReach } from '../globs.ts';
import { patternsSafeToAdmit, EVERYTHING, type Pattern, scopeTable, toPattern, demandingPatterns } from '../scopes.ts';
import { convertAuthority } from './authorities.ts';
import { GROUP } from './trust-roots.ts';

/** Selects the namespaces for which policy-controller's webhook is called. */
const OPTED_IN: readonly LabelRule[] = [{ key: 'policy.sigstore.dev/include', operator: 'In', values: ['true'] }];

export function convertPolicyController(conversion: Conversion): Draft[] {
  const sources = conversion.take(GROUP, ['ClusterImagePolicy']);
  if (sources.length === 0) return [];
  const noMatch = noMatchPolicy(conversion);
  const read = sources.map((source) => readPolicy(source, conversion));
  const policies = read.map((policy) => {
    // A demand may grow to any image if the source refuses that image, or demands the same of it under another policy.
    const mayCoverOtherHosts =
      noMatch === 'deny' && read.every((other) => isDeepStrictEqual(other.requirements, policy.requirements));
    const patterns = demandingPatterns(policy.patterns, conversion, { mayCoverOtherHosts });
    return { ...policy, patterns };
  });
  const drafts = policies.map(toDraft);
  if (noMatch === 'allow' || policies.some(matchesEverything)) return drafts;

  const allowed = policies.flatMap((policy) => allowedBy(policy, conversion));
  if (allowed.some(({ scopes }) => scopes.includes(EVERY_IMAGE))) return drafts;
  const allowList: Draft = {
    name: 'policy-controller-no-match',
    source: `policy-controller's no-match-policy, which is ${noMatch}`,
    mode: noMatch === 'warn' ? 'warn' : 'enforce',
    selector: OPTED_IN,
    scopes: scopeTable(allowed, ACCEPT, REJECT),
  };
  return [...drafts, allowList];
}

/**
 * Returns the image patterns that this policy exempts from policy-controller's `no-match-policy`, which by default
 * refuses images that no policy matches. `spec.match` limits a policy to some resources, and in all others its images
 * count as unmatched. Countersign cannot express that limit, so such a policy exempts nothing without --approximate.
 */
function allowedBy(policy: ReadPolicy, conversion: Conversion): Pattern[] {
  const { patterns, isUnderstood, limitedAt } = policy;
  const why = 'it limits the policy to some resources';
  if (limitedAt !== undefined && !conversion.approximates(limitedAt, why, 'its globs for every resource')) return [];
  // If reading the policy failed, as on an unknown field, it may match fewer images than its patterns say.
  return isUnderstood ? patternsSafeToAdmit(patterns, conversion, { areSigned: demandsSignature(policy) }) : [];
}

function matchesEverything({ patterns, isUnderstood, limitedAt }: ReadPolicy): boolean {
  const isTotal = ({ scopes, isExact }: Pattern): boolean => isExact && scopes.includes(EVERY_IMAGE);
  return isUnderstood && limitedAt === undefined && patterns.some(isTotal);
}

function demandsSignature({ mode, requirements }: ReadPolicy): boolean {
  return mode === 'enforce' && !mayPassUnsigned(requirements);
}

function toDraft({ source, mode, patterns, requirements }: ReadPolicy): Draft {
  const scopes = scopeTable(patterns, requirements, ACCEPT);
  return { name: source.name, source: source.label, mode, selector: OPTED_IN, scopes };
}

function noMatchPolicy(conversion: Conversion): 'allow' | 'warn' | 'deny' {
  const [config] = conversion.take('', ['ConfigMap'], 'config-policy-controller');
  if (!config) {
    conversion.warnings.add(
      'the ConfigMap "config-policy-controller" is not in the input, so an image that matches no policy is refused',
    );
    return 'deny';
  }
  const read = (): 'allow' | 'warn' | 'deny' | undefined => {
    const data = config.fields.section('data');
    data.ignore('_example', 'fail-on-empty-authorities', 'enable-oci11');
    const choice = data.choice('no-match-policy', ['allow', 'warn', 'deny']);
    data.finish();
    return choice;
  };
  return conversion.attempt(config.label, read) ?? 'deny';
}

interface ReadPolicy {
  readonly source: Source;
  readonly mode: Mode;
  readonly patterns: readonly Pattern[];
  readonly requirements: Requirements;
  /** False if something outside its authorities could not be read. */
  readonly isUnderstood: boolean;
  /** The location of `spec.match`, if the policy has that field. */
  readonly limitedAt: string | undefined;
}

function readPolicy(source: Source, conversion: Conversion): ReadPolicy {
  const { label, fields } = source;
  const spec = fields.section('spec');
  // Fail closed: a field that cannot be converted falls back to its strictest value.
  const mode = conversion.attempt(label, (): Mode => spec.choice('mode', ['enforce', 'warn']) ?? 'enforce');
  const patterns = conversion.attempt(label, () => patternsOf(spec));
  const authorities = mode && patterns && conversion.attempt(label, () => authoritiesOf(fields, conversion));
  const requirements = authorities ? conversion.orReject(fields, () => requirementsOf(spec, authorities)) : REJECT;
  return {
    source,
    mode: mode ?? 'enforce',
    patterns: patterns ?? [EVERYTHING],
    requirements,
    isUnderstood: authorities !== undefined,
    limitedAt: spec.has('match') ? spec.placeOf('match') : undefined,
  };
}

function patternsOf(spec: Fields): Pattern[] {
  const patterns = spec.objects('images').map((image) => {
    const glob = image.requiredText('glob');
    image.finish();
    return toPattern(glob, image.placeOf('glob'), policyControllerReach);
  });
  if (patterns.length === 0) throw spec.untranslatable('there are none', 'images');
  return patterns;
}

/**
 * Converts each of `spec.authorities` (the accepted signers) to requirements. Throws if the policy has an unknown field
 * outside its authorities. An unknown field inside an authority turns only that authority into `reject`.
 */
function authoritiesOf(policy: Fields, conversion: Conversion): Requirements[] {
  const spec = policy.section('spec');
  const authorities = spec.parts('authorities');
  conversion.leaveOut(spec, ['match']);
  spec.ignore('policy');
  policy.finish();
  return authorities.map((authority) => conversion.orReject(authority, () => convertAuthority(authority, conversion)));
}

function requirementsOf(spec: Fields, authorities: readonly Requirements[]): Requirements {
  spec.refuse(
    'policy',
    'CUE and Rego over a whole policy are not translated; take it out of the source, and keep policy-controller for it',
  );
  if (authorities.length === 0) throw spec.untranslatable('there are none', 'authorities');
  return anyOf(authorities);
}
