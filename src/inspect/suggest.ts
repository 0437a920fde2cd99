// The policy that `inspect` prints: the scopes that `policy draft` would write for the image.
import { type DraftTools, examineAll } from '../draft/examine-all.ts';
import { commentOn } from '../draft/comments.ts';
import { toWorkloads } from '../draft/inputs.ts';
import { planScopes } from '../draft/scopes.ts';
import type { Outcome } from '../draft/outcome.ts';
import { readPolicyDocument } from '../policy/compile/policy.ts';
import type { EffectivePolicy } from '../policy/in-force/policy-set.ts';
import type { PolicySource } from '../policy/read/source.ts';
import type { CommentedScope } from '../policy/tools/yaml-text.ts';
import { anyOfThese } from '../policy/trust.ts';
import { standaloneScopes } from '../publishers/entries.ts';
import { quote } from '../support/text.ts';
import type { Finding } from '../verify/finding.ts';

/** `policy` must have no scopes. There are none in the result unless the image verified. */
export async function draftScopes(
  image: string,
  policy: EffectivePolicy,
  tools: DraftTools,
): Promise<{ scopes: CommentedScope[]; outcome: Outcome | undefined }> {
  const [outcome] = (await examineAll(toWorkloads([{ image }]), policy, tools)).outcomes.values();
  if (outcome?.kind !== 'verified') return { scopes: [], outcome };
  const surroundings = { policy, trustedRoot: tools.offer.trustedRoot, repositories: [], reserved: [] };
  const scopes = planScopes([outcome], surroundings).flatMap((scope) => {
    const published = scope.trusts.filter((trust) => trust.origin === 'catalogue');
    // No files are written, so a publisher's key goes into the policy, and the user's own keeps its name.
    if (published.length > 0) return standaloneScopes(scope.name, published);
    const comment = commentOn(scope, ({ ownKey }) => ownKey?.file.name ?? '');
    return { name: scope.name, comment, requirements: anyOfThese(scope.trusts.map(({ requirement }) => requirement)) };
  });
  return { scopes, outcome };
}

/** Returns the scope of the user's policy under which the image has verified, as it is written there. */
export function scopeAsWritten(
  source: PolicySource,
  { scope }: Finding,
  repository: string,
): CommentedScope | undefined {
  const { document } = readPolicyDocument(source);
  const named = Object.entries(document.transports?.docker ?? {}).find(([name]) => quote(name) === scope);
  const [name, requirements] = named ?? (scope === 'default' ? [repository, document.default] : []);
  if (name === undefined || !requirements) return undefined;
  return {
    name,
    requirements,
    comment: ['The image verifies under these requirements, which the given policy has already.'],
  };
}
