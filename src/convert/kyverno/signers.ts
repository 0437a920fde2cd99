// Converts a Kyverno attestor entry to cosign signers.
import { FULCIO_EXTENSIONS, FULCIO_OID } from '../../signature/x509/fulcio-extensions.ts';
import { certificateSigner } from '../certificates.ts';
import type { Conversion } from '../conversion.ts';
import type { Fields } from '../fields.ts';
import { checkHash, type Key, kmsKey, pastedKey, pemBlocks, secretText } from '../keys.ts';
import { type Identity, type Signer, unanchored, wildcardPattern } from '../requirements.ts';
import { authoritiesOf, logsOf, type Trust, trustFields, warnOfPrivateUrl } from '../trusted-root.ts';

/** The settings that an attestor entry inherits from its `verifyImages` entry. */
export interface Inherited {
  readonly isBundle: boolean;
  readonly annotations: Record<string, string>;
  readonly repository: string | undefined;
}

/** Maps Kyverno's names for a Fulcio extension (its OID, or cosign's name) to Countersign's. */
const EXTENSION_NAMES = new Map<string, string>(
  Object.entries(FULCIO_EXTENSIONS)
    .filter(([name]) => name.startsWith('githubWorkflow'))
    .flatMap(([name, number]): [string, string][] => [
      [name.replace('SHA', 'Sha'), name],
      [`${FULCIO_OID}.${number}`, name],
    ]),
);
const IGNORED_FOR_BUNDLES = 'Kyverno ignores it for SigstoreBundle, and so does the result';

/**
 * Converts a Kyverno attestor entry to lists of signers: one list for each of its keys, or a single list if it is
 * keyless. A signature by any one signer in a list satisfies that list.
 */
export function signersOf(entry: Fields, inherited: Inherited, conversion: Conversion): Signer[][] {
  const { isBundle } = inherited;
  const keyless = entry.object('keyless');
  const holder = keyless ?? entry.object('keys') ?? entry.section('certificates');
  const isKeyless = keyless !== undefined;
  const hash = entry.text('signatureAlgorithm');
  const shared = {
    ...trustFields(trustOf(holder, { isBundle, isKeyless }, conversion), isKeyless, conversion),
    ...storageOf(entry, inherited, conversion),
  };
  if (entry.has('keys')) return keysOf(holder, hash, conversion).map((key) => [{ ...key, ...shared }]);
  checkHash(hash);
  if (!keyless) return [[{ ...certificatesOf(holder, conversion), ...shared }]];
  return [identitiesOf(keyless, isBundle, conversion).map((identity) => ({ keyless: identity, ...shared }))];
}

function storageOf(entry: Fields, inherited: Inherited, conversion: Conversion): Signer {
  const annotations = entry.has('annotations') ? entry.textMap('annotations') : inherited.annotations;
  const signatureRepository = entry.text('repository') ?? inherited.repository;
  const hasAnnotations = Object.keys(annotations).length > 0;
  if (!inherited.isBundle) return { ...(hasAnnotations && { annotations }), signatureRepository };
  if (hasAnnotations) conversion.warn(entry.placeOf('annotations'), IGNORED_FOR_BUNDLES);
  if (signatureRepository !== undefined) conversion.warn(entry.placeOf('repository'), IGNORED_FOR_BUNDLES);
  return {};
}

function certificatesOf(certificates: Fields, conversion: Conversion): Signer {
  const cert = certificates.text('cert');
  const certChain = cert === undefined ? certificates.requiredText('certChain') : certificates.text('certChain');
  // Beside `cert`, Kyverno checks the chain before it looks at `ignoreSCT`.
  const wantsSct = cert !== undefined || certificates.section('ctlog').flag('ignoreSCT') !== true;
  return certificateSigner({ cert, certChain, wantsSct, place: certificates.placeOf('certChain') }, conversion);
}

function keysOf(keys: Fields, entryHash: string | undefined, conversion: Conversion): Key[] {
  // `signatureAlgorithm` can be set under `keys` or on the attestor entry around it. The API server defaults both to
  // sha256, so any other value is the one that the author set.
  const hash = [keys.text('signatureAlgorithm'), entryHash].find((each) => each !== undefined && each !== 'sha256');
  const form = keys.oneOf(['publicKeys', 'kms', 'secret']);
  if (form === 'secret') {
    const secret = keys.section('secret');
    const reference = { name: secret.requiredText('name'), namespace: secret.requiredText('namespace') };
    return [pastedKey(secretText(reference, 'cosign.pub', conversion), hash, conversion)];
  }
  const text = keys.requiredText(form).trim();
  // Kyverno also accepts a key URI in publicKeys.
  if (/^\w+:\/\//.test(text)) return [kmsKey(text, hash, conversion)];
  const blocks = pemBlocks(text);
  if (text.split('-----BEGIN').length - 1 !== blocks.length)
    throw keys.untranslatable('a key is damaged', 'publicKeys');
  return blocks.map((block) => pastedKey(block, hash, conversion));
}

function trustOf(
  holder: Fields,
  { isBundle, isKeyless }: { isBundle: boolean; isKeyless: boolean },
  conversion: Conversion,
): Trust {
  const rekor = holder.section('rekor');
  const ctlog = holder.section('ctlog');
  const own = (place: Fields, key: string, read: (pem: string) => unknown[]): unknown[] | undefined => {
    const pem = place.text(key);
    if (pem !== undefined && isBundle) conversion.warn(place.placeOf(key), IGNORED_FOR_BUNDLES);
    return pem === undefined || isBundle ? undefined : read(pem);
  };
  const requireTlog = rekor.flag('ignoreTlog') !== true;
  warnOfPrivateUrl(rekor, rekor.has('pubkey') || !requireTlog, conversion);
  return {
    certificateAuthorities: isKeyless ? own(holder, 'roots', authoritiesOf) : undefined,
    tlogs: own(rekor, 'pubkey', logsOf),
    ctlogs: own(ctlog, 'pubkey', logsOf),
    timestampAuthorities: own(ctlog, 'tsaCertChain', authoritiesOf),
    ignoresSct: ctlog.flag('ignoreSCT'),
    requireTlog,
    requireTimestamp: isBundle && isKeyless && !requireTlog,
  };
}

function identitiesOf(keyless: Fields, isBundle: boolean, conversion: Conversion): Identity[] {
  const forms = (name: 'issuer' | 'subject'): Identity[] => {
    const plain = keyless.text(name);
    const pattern = keyless.text(`${name}RegExp`);
    if (isBundle && (plain === undefined) === (pattern === undefined))
      throw keyless.untranslatable(`SigstoreBundle needs exactly one of ${name} and ${name}RegExp`);
    const byPattern = pattern === undefined ? [] : [{ [`${name}RegExp`]: unanchored(pattern) }];
    if (plain === undefined) return pattern === undefined ? [{ [`${name}RegExp`]: wildcardPattern('*') }] : byPattern;
    const isExact = isBundle || !/[*?]/.test(plain);
    return [isExact ? { [name]: plain } : { [`${name}RegExp`]: wildcardPattern(plain) }, ...byPattern];
  };
  const [issuer, secondIssuer] = forms('issuer');
  if (secondIssuer) throw keyless.untranslatable('Countersign takes issuer or issuerRegExp, and not both');
  if (isBundle && keyless.has('additionalExtensions'))
    conversion.warn(keyless.placeOf('additionalExtensions'), IGNORED_FOR_BUNDLES);
  const extensions = keyless.has('additionalExtensions') && !isBundle ? extensionsOf(keyless) : {};
  return forms('subject').map((subject) => ({ ...issuer, ...subject, ...extensions }));
}

function extensionsOf(keyless: Fields): Identity {
  const exact: Record<string, string> = {};
  const patterns: Record<string, string> = {};
  for (const [written, value] of Object.entries(keyless.textMap('additionalExtensions'))) {
    const name = EXTENSION_NAMES.get(written);
    if (name === undefined || name in exact || name in patterns)
      throw keyless.untranslatable('it has no equivalent', `additionalExtensions.${written}`);
    if (/[*?]/.test(value)) patterns[name] = wildcardPattern(value);
    else exact[name] = value;
  }
  return {
    ...(Object.keys(exact).length > 0 && { extensions: exact }),
    ...(Object.keys(patterns).length > 0 && { extensionRegExps: patterns }),
  };
}
