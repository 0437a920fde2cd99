import type { SignatureFormat, StoredSignature } from '../../image/stored-signature.ts';
import { type Denial, deny, furthest, gravest, toUndecided, Undecided } from '../../image/verdict.ts';
import type { SignatureRequirement } from '../../policy/requirement.ts';
import { searchStores, type StoredImage, type StoreName } from '../../registry/stores/index.ts';
import { Search } from '../../registry/stores/search.ts';
import { listSome, printable, quote } from '../../support/text.ts';
import { within } from '../../support/timing.ts';
import type { Acceptance } from '../accept/accept.ts';
import { mergePasses, type Outcome, type Pass } from '../outcome.ts';

const WHERE_TO_LOOK: Record<SignatureRequirement['type'], { stores: StoreName[]; formats: SignatureFormat[] }> = {
  signedBy: { stores: ['podman'], formats: ['openpgp'] },
  sigstoreSigned: { stores: ['attachments', 'podman'], formats: ['cosign'] },
  cosignSigned: { stores: ['sig-tag', 'referrers'], formats: ['cosign', 'bundle'] },
  attested: { stores: ['att-tag', 'referrers'], formats: ['dsse', 'bundle'] },
};

/** A hint must not turn a prompt denial into a timeout. */
const HINT_PATIENCE_MS = 400;

export interface SignatureCheck {
  readonly requirement: SignatureRequirement;
  readonly image: StoredImage;
  readonly accept: (stored: StoredSignature) => Promise<Acceptance>;
  readonly exhaustive: boolean;
}

/** One accepted signature is enough. With none, a failed fetch makes the result an error, never "unsigned". */
export async function checkSignatures({ requirement, image, accept, exhaustive }: SignatureCheck): Promise<Outcome> {
  const { stores, formats } = WHERE_TO_LOOK[requirement.type];
  const passes: Pass[] = [];
  const denials: Denial[] = [];
  const others = new Set<string>();
  const search: Search = new Search(formats, async (stored) => {
    const result = await accept(stored).catch(toUndecided);
    if (result.verdict === 'allow') {
      passes.push({
        verdict: 'allow',
        validUntil: result.validUntil,
        signers: [result.signer],
        ways: [result.signerIds],
      });
    } else if (result.verdict === 'deny') denials.push(result);
    else if (result.verdict === 'other') others.add(result.what);
    else search.failures.push(new Undecided(result.code, result.message));
    // A thrown limit is about the whole image, so there is no point in going on.
    return result instanceof Undecided ? result.code === 'limit-exceeded' : result.verdict === 'allow' && !exhaustive;
  });
  await searchStores(image, stores, search);
  if (passes.length > 0) return { ...mergePasses(passes), missed: gravest(search.failures) };
  return gravest(search.failures) ?? bestDenial(denials) ?? (await nothingFound(requirement, image, [...others]));
}

/** Signatures arrive in any order, so ties are broken by text to keep the message stable. */
function bestDenial(denials: readonly Denial[]): Denial | undefined {
  const best = furthest(denials.toSorted((a, b) => (a.reason < b.reason ? -1 : 1)));
  if (!best) return undefined;
  const peers = new Set(denials.filter(({ stage }) => stage === best.stage).map(({ reason }) => reason));
  return { ...best, reason: listSome([...peers].sort(), 2, '; also, ') };
}

async function nothingFound(
  requirement: SignatureRequirement,
  image: StoredImage,
  others: readonly string[],
): Promise<Denial> {
  const { repository, requested, digest } = image;
  const only = others.length > 0 ? `, only ${listSome(others.toSorted())}` : '';
  const unsigned = (reason: string, remedy: string): Denial => deny('unsigned', 'nothingFound', reason, remedy);
  const { lookaside, useAttachments } = repository.caller.access.store({ ...requested, ...repository.endpoint });
  switch (requirement.type) {
    case 'attested':
      return deny(
        'attestation-missing',
        'nothingFound',
        `${digest} has no attestation of type ${quote(requirement.predicateType)}${only}`,
      );
    case 'cosignSigned':
      return unsigned(`${digest} has no cosign signature${only}`, 'Sign the image with cosign sign');
    case 'signedBy': {
      const url = URL.parse(lookaside ?? '');
      const where = url
        ? ` (lookaside ${printable(`${url.protocol}//${url.host}${url.pathname}`)})`
        : ', and no lookaside is set for it';
      return unsigned(
        `${digest} has no GPG signature${where}`,
        'Sign the image (podman push --sign-by) and publish the signature, or mend the lookaside in registries.d',
      );
    }
    case 'sigstoreSigned':
      if (await hasBundle(image)) {
        return unsigned(
          `${digest} has a sigstore bundle, which only cosignSigned reads`,
          'Use cosignSigned, or sign with cosign --new-bundle-format=false',
        );
      }
      return unsigned(
        `${digest} has no sigstore signature${useAttachments ? '' : ', and use-sigstore-attachments is off for it'}`,
        'Sign the image with cosign or podman push --sign-by-sigstore-private-key',
      );
  }
}

async function hasBundle(image: StoredImage): Promise<boolean> {
  let found = false;
  const search = new Search(['bundle'], () => Promise.resolve((found = true)));
  await within(searchStores(image, ['referrers'], search), HINT_PATIENCE_MS, () => undefined);
  return found;
}
