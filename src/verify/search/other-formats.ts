// Tells the user when an `unsigned` image does have a signature, but in a format that the policy does not ask for.
import { within } from '../../concurrency/timing.ts';
import type { SignatureFormat } from '../../image/stored-signature.ts';
import type { Denial } from '../../image/verdict.ts';
import type { Attested } from '../../policy/requirements/attested.ts';
import { searchStores, type StoreName } from '../../registry/stores/index.ts';
import { Search, type StoredImage } from '../../registry/stores/search.ts';
import { attestationEntries } from '../../registry/stores/signed-manifests.ts';

/**
 * The timeout of the search for signatures in other formats. That search only adds a hint to a denial, so it must not
 * make the review time out.
 */
const HINT_TIMEOUT_MS = 400;

const NAMES: Partial<Record<SignatureFormat, string>> = {
  openpgp: 'a GPG signature, which signedBy reads',
  cosign: "a signature in cosign's older format, which cosignSigned or sigstoreSigned reads",
  bundle: 'a sigstore bundle, which only cosignSigned reads',
  'notation-jws': 'a Notation signature, which notationSigned reads',
  'notation-cose': 'a Notation signature, which notationSigned reads',
};

/** Adds to an `attestation-missing` denial that the image has statements in attached manifests, if it has any. */
export async function withBareStatements(
  denial: Denial,
  { signedManifests }: Attested,
  image: StoredImage,
  done: Search,
): Promise<Denial> {
  const inIndex = await within(
    attestationEntries(image).catch(() => []),
    HINT_TIMEOUT_MS,
    () => [],
  );
  if (inIndex.length === 0 && !done.sighted.has('signed-manifest')) return denial;
  const reason = `${denial.reason}; it has in-toto statements in an attached manifest, as BuildKit stores them, and those count only if that manifest is signed`;
  const remedy = signedManifests ? denial.remedy : `If it is, set signedManifests: true. Otherwise: ${denial.remedy}`;
  return { ...denial, reason, remedy };
}

/**
 * Adds to an `unsigned` denial the signature formats that the image does have. `searched` lists the places, such as the
 * `.sig` tag, that the finished search `done` covered. The other places are searched here.
 */
export async function withOtherFormats(
  denial: Denial,
  image: StoredImage,
  searched: readonly StoreName[],
  done: Search,
): Promise<Denial> {
  if (denial.code !== 'unsigned') return denial;
  const others = (['podman', 'sig-tag', 'referrers'] as const).filter((store) => !searched.includes(store));
  // Ask for OpenPGP only, so that cosign and Notation signatures are noticed in listings but not downloaded.
  const search = new Search(['openpgp'], () => Promise.resolve(false));
  await within(searchStores(image, others, search), HINT_TIMEOUT_MS, () => undefined);
  search.stop();

  const formats = [...done.sighted, ...search.sighted].filter((format) => !done.formats.includes(format));
  const names = [...new Set(formats.flatMap((format) => NAMES[format] ?? []))].sort();
  if (names.length === 0) return denial;
  const remedy = `Have the policy ask for that format, or: ${denial.remedy}`;
  return { ...denial, reason: `${denial.reason}; it has ${names.join(', and ')}`, remedy };
}
