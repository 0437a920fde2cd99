import { isBare, parseReference, type Repository } from '../image/reference.ts';
import { PREDICATE_SHORT_NAMES } from '../signature/predicate.ts';
import type { PodmanTrust } from '../signature/sigstore/podman.ts';
import { parseDuration } from '../support/duration.ts';
import { at, InputError, located } from '../support/errors.ts';
import { LIMITS, PastLimitError } from '../support/limits.ts';
import { didYouMean } from '../support/suggest.ts';
import { quote } from '../support/text.ts';
import { compileExpression } from './cel.ts';
import { compileIdentity } from './compile-identity.ts';
import { compilePattern } from './pattern.ts';
import { type Attested, type CosignSigner, flatten, type Requirement, type SigstoreSigned } from './requirement.ts';
import type { Written, WrittenRequirement } from './schema/policy.ts';
import { formatPath, type Path } from './schema/validate.ts';
import type { TrustLoader } from './trust-loader.ts';

/** Turns requirements as written into their parsed form. Equal ones share one object, which keeps big policies small. */
export class RequirementCompiler {
  readonly #trust: TrustLoader;
  readonly #compiled = new Map<string, Requirement>();

  constructor(trust: TrustLoader) {
    this.#trust = trust;
  }

  async compileList(written: readonly WrittenRequirement[], path: Path, depth = 1): Promise<Requirement[]> {
    if (depth > LIMITS.requirementDepth) throw new PastLimitError('requirementDepth', formatPath(path));
    const list: Requirement[] = [];
    let total = 0;
    for (const [index, each] of written.entries()) {
      const requirement = await this.#compile(each, [...path, index], depth);
      list.push(requirement);
      total += flatten([requirement]).length;
      if (total > LIMITS.requirementsPerScope) throw new PastLimitError('requirementsPerScope', formatPath(path));
    }
    return list;
  }

  async #compile(written: WrittenRequirement, path: Path, depth: number): Promise<Requirement> {
    if (written.type === 'atLeast') {
      const { type, count, of } = written;
      if (count > of.length)
        throw new InputError(`${formatPath(path)}: count is ${count}, but "of" lists only ${of.length}`);
      return { type, count, of: await this.compileList(of, [...path, 'of'], depth + 1) };
    }
    const key = JSON.stringify(written);
    const requirement =
      this.#compiled.get(key) ??
      (await compileLeaf(written, this.#trust).catch((error: unknown) => {
        throw located(formatPath(path), error);
      }));
    this.#compiled.set(key, requirement);
    return requirement;
  }
}

async function compileLeaf(
  written: Exclude<WrittenRequirement, { type: 'atLeast' }>,
  trust: TrustLoader,
): Promise<Requirement> {
  const { type } = written;
  switch (type) {
    case 'signedBy':
      return compileSignedBy(written, trust);
    case 'sigstoreSigned':
      return compileSigstoreSigned(written, trust);
    case 'cosignSigned':
      return { type, ...compileSigner(written, trust, false) };
    case 'attested':
      return compileAttested(written, trust);
    case 'signedBaseLayer':
      compileIdentity(written.baseLayerIdentity);
      return { type: 'reject', reason: 'signedBaseLayer rejects every image, as it does in podman' };
    default:
      return written;
  }
}

async function compileSignedBy(written: Written<'signedBy'>, trust: TrustLoader): Promise<Requirement> {
  const identity = compileIdentity(written.signedIdentity);
  if (written.keyType !== 'GPGKeys') {
    return { type: 'reject', reason: `keyType ${written.keyType} rejects every image, as it does in podman` };
  }
  const fingerprints = written.fingerprints?.map((each, index) =>
    at(`fingerprints[${index}]`, () => fingerprint(each)),
  );
  return { type: 'signedBy', keyring: await trust.keyring(written), fingerprints, identity };
}

function fingerprint(written: string): string {
  const hex = written.trim().replace(/^0x/i, '').replace(/[\s:]/g, '').toUpperCase();
  if (/^(?:[0-9A-F]{40}|[0-9A-F]{64})$/.test(hex)) return hex;
  throw new InputError('expected a whole fingerprint of 40 or 64 hex digits; a key ID is too short to be safe');
}

function compileSigstoreSigned(written: Written<'sigstoreSigned'>, loader: TrustLoader): SigstoreSigned {
  const { type, fulcio, pki } = written;
  const identity = compileIdentity(written.signedIdentity);
  const rekorKeys = loader.publicKeys(written, 'rekorPublicKey');
  if (rekorKeys.some((key) => key.type !== 'ec')) throw new InputError('a Rekor key must be ECDSA');
  if (fulcio) {
    const trust: PodmanTrust = {
      kind: 'fulcio',
      anchors: loader.certificates(fulcio, 'ca'),
      intermediates: [],
      rekorKeys,
    };
    return { type, identity, trust, certificate: { issuer: fulcio.oidcIssuer, email: fulcio.subjectEmail } };
  }
  if (pki) {
    const [anchors, intermediates] = [loader.certificates(pki, 'caRoots'), loader.certificates(pki, 'caIntermediates')];
    const certificate = { email: pki.subjectEmail, hostname: pki.subjectHostname };
    return { type, identity, trust: { kind: 'pki', anchors, intermediates, rekorKeys }, certificate };
  }
  return { type, identity, trust: { kind: 'keys', keys: loader.publicKeys(written, 'key'), rekorKeys } };
}

function compileSigner(
  written: Written<'cosignSigned' | 'attested'>,
  trust: TrustLoader,
  needsTime: boolean,
): CosignSigner {
  const { keyless, requireTlog = keyless !== undefined, annotations = {}, signatureRepository: repository } = written;
  const pattern = keyless?.subjectRegExp;
  if (pattern !== undefined) at('keyless.subjectRegExp', () => compilePattern(pattern));
  const root = trust.trustedRoot(written) ?? 'public';
  return {
    keys: trust.publicKeys(written, 'key'),
    certificate: keyless,
    trustedRoot: keyless !== undefined || requireTlog || needsTime ? root : undefined,
    requireTlog,
    annotations,
    signatureRepository:
      repository === undefined ? undefined : at('signatureRepository', () => bareRepository(repository)),
  };
}

function bareRepository(written: string): Repository {
  const reference = parseReference(written);
  if (!isBare(reference)) throw new InputError('name a repository, with no tag or digest');
  return reference;
}

function compileAttested(written: Written<'attested'>, trust: TrustLoader): Attested {
  const { type, conditions = [], maxAge } = written;
  conditions.forEach(({ expression }, index) =>
    at(`conditions[${index}].expression`, () => compileExpression(expression)),
  );
  return {
    type,
    ...compileSigner(written, trust, maxAge !== undefined),
    predicateType: at('predicateType', () => predicateUri(written.predicateType)),
    conditions,
    maxAge: maxAge === undefined ? undefined : { written: maxAge, ms: at('maxAge', () => parseDuration(maxAge)) },
  };
}

function predicateUri(written: string): string {
  const uri = PREDICATE_SHORT_NAMES.get(written) ?? written;
  if (/[:/]/.test(uri)) return uri;
  const names = [...PREDICATE_SHORT_NAMES.keys()];
  throw new InputError(
    `${quote(written)} is no URI or short name${didYouMean(written, names) || ` (${names.join(', ')})`}`,
  );
}
