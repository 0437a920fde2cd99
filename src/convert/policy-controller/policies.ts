// policy-controller applies every policy that matches an image, and by default refuses an image that none matches.
import type { LabelRule, Mode } from '../../policy/policy.ts';
import type { Conversion, Source } from '../conversion.ts';
import { ACCEPT, anyOf, type Draft, REJECT } from '../draft.ts';
import type { Fields } from '../fields.ts';
import { policyControllerReach } from '../globs.ts';
import { admitting, EVERYTHING, type Pattern, scopeTable, toPattern, warnOfGrowth } from '../scopes.ts';
import { convertAuthority } from './authorities.ts';
import { GROUP } from './trust-roots.ts';

/** Its webhook is called only for these namespaces. */
const OPTED_IN: readonly LabelRule[] = [{ key: 'policy.sigstore.dev/include', operator: 'In', values: ['true'] }];

export function convertPolicyController(conversion: Conversion): Draft[] {
  const sources = conversion.take(GROUP, ['ClusterImagePolicy']);
  if (sources.length === 0) return [];
  const noMatch = noMatchPolicy(conversion);
  const policies = sources.map((source) => convertPolicy(source, conversion));
  const drafts = policies.map(({ draft }) => draft);
  if (noMatch === 'allow') return drafts;

  const allowed = policies.flatMap(({ matched, limitedAt }) =>
    limitedAt === undefined ||
    conversion.approximates(limitedAt, 'it limits the policy to some resources', 'its globs for every resource')
      ? admitting(matched, conversion)
      : [],
  );
  const allowList: Draft = {
    name: 'policy-controller-no-match',
    source: `policy-controller's no-match-policy, which is ${noMatch}`,
    mode: noMatch === 'warn' ? 'warn' : 'enforce',
    selector: OPTED_IN,
    scopes: scopeTable(allowed, ACCEPT, REJECT),
  };
  return [...drafts, allowList];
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

interface Converted {
  readonly draft: Draft;
  /** The images that count as matched. */
  readonly matched: readonly Pattern[];
  /** The place of `spec.match`, if the policy has one. */
  readonly limitedAt: string | undefined;
}

function convertPolicy({ name, label, fields }: Source, conversion: Conversion): Converted {
  // Until they are read, the strictest values stand.
  let mode: Mode = 'enforce';
  let patterns = [EVERYTHING];
  let matched: Pattern[] = [];
  let limitedAt: string | undefined;
  const requirements = conversion.orReject(fields, () => {
    const spec = fields.section('spec');
    patterns = patternsOf(spec);
    warnOfGrowth(patterns, conversion);
    mode = spec.choice('mode', ['enforce', 'warn']) ?? 'enforce';
    conversion.leaveOut(spec, ['match']);
    if (spec.has('match')) limitedAt = spec.placeOf('match');
    const authorities = spec
      .parts('authorities')
      .map((authority) => conversion.orReject(authority, () => convertAuthority(authority, conversion)));
    spec.ignore('policy');
    fields.finish();
    matched = patterns;
    spec.refuse('policy', 'CUE and Rego are not translated');
    if (authorities.length === 0) throw spec.untranslatable('there are none', 'authorities');
    return anyOf(authorities);
  });
  const scopes = scopeTable(patterns, requirements, ACCEPT);
  return { draft: { name, source: label, mode, selector: OPTED_IN, scopes }, matched, limitedAt };
}

function patternsOf(spec: Fields): Pattern[] {
  const images = spec.objects('images');
  if (images.length === 0) throw spec.untranslatable('there are none', 'images');
  return images.map((image) => toPattern(image.requiredText('glob'), image.placeOf('glob'), policyControllerReach));
}
