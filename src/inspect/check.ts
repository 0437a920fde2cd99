// Verifies the signatures that `inspect` lists, under every key and root that it was given.
import type { Offer } from '../draft/proposals.ts';
import { sight } from '../draft/sight/sight.ts';
import { tryParseReference } from '../image/reference.ts';
import type { StoredSignature } from '../image/stored-signature.ts';
import { compileAlone } from '../policy/in-force/trials.ts';
import type { Policy } from '../policy/policy.ts';
import { flatten, isSignatureRequirement, type SignatureRequirement } from '../policy/requirement.ts';
import { allScopes } from '../policy/scopes.ts';
import { filesOf, type Trust } from '../policy/trust.ts';
import { readTrustedRoot, type TrustedRoot } from '../signature/sigstore/trusted-root.ts';
import { decodeText, printable } from '../support/text.ts';
import { examine } from '../verify/search/examine.ts';
import { SIGNATURE_SEARCHES } from '../verify/search/signature-searches.ts';
import type { Target } from '../verify/target.ts';
import { describeSignature, type Description, FOR_ANOTHER_IMAGE } from './describe.ts';

export type Describe = (stored: StoredSignature, digest: string) => Promise<Description>;

export async function compileTrusts(trusts: readonly Trust[]): Promise<SignatureRequirement[]> {
  const policies = await Promise.all(trusts.map(compileAlone));
  return signatureRequirementsOf(policies.filter((policy) => policy.valid));
}

export function signatureRequirementsOf(policies: readonly Policy[]): SignatureRequirement[] {
  const requirements = policies
    .flatMap(({ scopes }) => allScopes(scopes))
    .flatMap((scope) => flatten(scope.requirements));
  return [...new Set(requirements.filter(isSignatureRequirement))];
}

/** `known` are the requirements whose keys and roots count, whichever scope they stand in. */
export async function describerFor(
  target: Target,
  known: readonly SignatureRequirement[],
  offer: Offer,
): Promise<Describe> {
  const { reference, tools } = target;
  const given = offer.trustedRoot ? readTrustedRoot(decodeText(offer.trustedRoot.bytes)) : tools.publicRoot.current;
  const otherRoots = new Map(known.flatMap(rootsOf).map((root) => [root.id, root]));
  const ownKeys = await compileTrusts(
    offer.keys.flatMap(({ kind, file }): Trust[] =>
      kind === 'key' ? [{ requirement: { type: 'cosignSigned', keyPath: file.name }, files: filesOf(file) }] : [],
    ),
  );
  return async (stored, digest) => {
    const claimed = await describeSignature(stored, reference, digest, given);
    if (claimed.verified || claimed.kind === 'unreadable' || claimed.note === FOR_ANOTHER_IMAGE) return claimed;
    for (const root of claimed.requirement?.keyless ? otherRoots.values() : []) {
      const underRoot = await describeSignature(stored, reference, digest, root);
      if (underRoot.verified) return underRoot;
    }
    const { proposals } = await sight(stored, reference, offer);
    const own = await compileTrusts(proposals.filter(({ origin }) => origin === 'own'));
    const fitting = [...ownKeys, ...own, ...known].flatMap((each) => fittedTo(claimed, stored, each) ?? []);
    return underSome(fitting, claimed, (requirement) => examine(target, requirement, stored, digest));
  };
}

function rootsOf(requirement: SignatureRequirement): TrustedRoot[] {
  const root =
    requirement.type === 'cosignSigned' || requirement.type === 'attested' ? requirement.trustedRoot : undefined;
  return typeof root === 'object' ? [root] : [];
}

/**
 * Returns a requirement with the same signer that asks for what this signature claims to be, or undefined if that signer
 * cannot have made it. Keyless signers are left out, since their signatures are verified by the root alone.
 */
function fittedTo(
  { predicateType, signedReference = '' }: Description,
  { format }: StoredSignature,
  requirement: SignatureRequirement,
): SignatureRequirement | undefined {
  const ifFormatFits = (fitted: SignatureRequirement): SignatureRequirement | undefined =>
    SIGNATURE_SEARCHES[fitted.type].formats.includes(format) ? fitted : undefined;
  switch (requirement.type) {
    case 'notationSigned':
      return ifFormatFits(requirement);
    case 'signedBy':
    case 'sigstoreSigned': {
      const repository = tryParseReference(signedReference)?.name ?? '';
      return ifFormatFits({ ...requirement, identity: { type: 'exactRepository', repository } });
    }
    case 'cosignSigned':
    case 'attested': {
      if (requirement.certificate && !requirement.ca) return undefined;
      const signer = { ...requirement, annotations: {} };
      if (predicateType === undefined) return ifFormatFits({ ...signer, type: 'cosignSigned' });
      const unconditional = { conditions: [], readsClock: false, select: 'any', signedManifests: true } as const;
      return ifFormatFits({ ...signer, ...unconditional, type: 'attested', predicateType });
    }
  }
}

/** If no requirement accepts the signature but one knows its signer, as with a revoked key, the note says why it fails. */
async function underSome(
  requirements: readonly SignatureRequirement[],
  claimed: Description,
  check: (requirement: SignatureRequirement) => ReturnType<typeof examine>,
): Promise<Description> {
  let { note } = claimed;
  for (const requirement of requirements) {
    const result = await check(requirement);
    const [signer] = result.verdict === 'allow' ? result.signedBy : [];
    if (signer) {
      const signedAt = signer.signedAt === undefined ? undefined : new Date(signer.signedAt).toISOString();
      return { ...claimed, verified: true, note: undefined, signer: signer.name, signerId: signer.id, signedAt };
    }
    if (result.verdict === 'error' || (result.verdict === 'deny' && result.refusedSigner))
      note = printable(result.reason, 300);
  }
  return { ...claimed, note };
}
