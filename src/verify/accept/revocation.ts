// Revocation checks for Notation. A revoked certificate is a denial. An unknown status is an error, which `onError:
// allow` does not admit.
import type { X509Certificate } from 'node:crypto';
import { UndecidedError } from '../../image/verdict.ts';
import { SignatureFault } from '../../signature/fault.ts';
import { awsCertificateHashes } from '../../signature/notation/aws-signer.ts';
import type { NotationSignature } from '../../signature/notation/verify.ts';
import { type Chain, nameOf } from '../../signature/x509/chain.ts';
import {
  crlUrls,
  deltaUrls,
  readCrl,
  type RevocationList,
  revokesForGood,
  statusInLists,
} from '../../signature/x509/crl.ts';
import { ocspRequest, ocspUrls, readOcspResponse } from '../../signature/x509/ocsp.ts';
import type { Status } from '../../signature/x509/status.ts';
import { asBuffer } from '../../support/bytes.ts';
import { messageOf } from '../../support/errors.ts';
import { quote } from '../../support/text.ts';
import { everyOf, firstOf, orElse, type Source } from './asking.ts';
import { type Answers, answerTo, NeedsAnswer, type Question } from './revocation-questions.ts';

const MAX_URLS = 4;
const REMEDY =
  "Check those revocation servers, which are asked over plain HTTP, and that Countersign's egress rules let it reach them. Where they are out of reach for good, the policy can set revocation: skip";
const AWS_REMEDY = 'Let Countersign ask AWS Signer, or else set revocation: skip in the policy';

/**
 * Checks the signing and timestamp certificate chains by OCSP or CRL. For a signature made by AWS Signer, asks that
 * service instead. Returns the earliest `nextUpdate`. A certificate that names no responder and no CRL passes
 * unchecked.
 *
 * Throws a `revoked` denial, an `unreachable` error if no responder gives a status, or `NeedsAnswer` with every response
 * that can be fetched next.
 */
export function checkRevocation(
  { chain, timestampChain = [], attributes }: NotationSignature,
  answers: Answers | undefined,
): number {
  const { aws, authenticTime } = attributes;
  if (aws && authenticTime) {
    const signedAt = authenticTime.getTime();
    checkWithAwsSigner({ kind: 'aws', ...aws, signedAt, certificateHashes: awsCertificateHashes(chain) }, answers);
    return Infinity;
  }
  const checksOf = (certificates: Chain, signedAt: Date | undefined): (() => number)[] =>
    certificates
      .slice(1)
      .map(
        (issuer, index) => () => checkCertificate(certificates[index] as X509Certificate, issuer, signedAt, answers),
      );
  return Math.min(...everyOf([...checksOf(chain, authenticTime), ...checksOf(timestampChain, undefined)]));
}

function checkWithAwsSigner(question: Question, answers: Answers | undefined): void {
  let revoked: string;
  try {
    revoked = firstOf([['AWS Signer', () => asBuffer(answerTo(question, answers)).toString()]]);
  } catch (error) {
    throw error instanceof NeedsAnswer ? error : unknownStatus('the signature', error, AWS_REMEDY);
  }
  if (revoked !== '') throw new SignatureFault('revoked', 'conditions', `AWS Signer has revoked ${quote(revoked)}`);
}

/** Returns the time until which the certificate is known not to be revoked. */
function checkCertificate(
  certificate: X509Certificate,
  issuer: X509Certificate,
  authenticTime: Date | undefined,
  answers: Answers | undefined,
): number {
  const name = `the certificate ${nameOf(certificate)}`;
  let status: Status | undefined;
  try {
    status = statusOf(certificate, issuer, answers);
  } catch (error) {
    throw error instanceof NeedsAnswer ? error : unknownStatus(name, error, REMEDY);
  }
  if (!status) return Infinity;
  const { revocation, nextUpdate } = status;
  // A revocation is ignored only if it says since when the key is invalid, and a signing authority vouches that the
  // signature was made before then.
  const cameBefore = authenticTime && revocation?.invalidSince && authenticTime < revocation.invalidSince;
  if (revocation && !cameBefore) throw new SignatureFault('revoked', 'conditions', `${name} is revoked`);
  return nextUpdate.getTime();
}

/** Asks the OCSP responders, and reads the lists only if none gives a status. Undefined if there is nobody to ask. */
function statusOf(
  certificate: X509Certificate,
  issuer: X509Certificate,
  answers: Answers | undefined,
): Status | undefined {
  const responders = sourcesAt(ocspUrls(certificate), (url) => {
    const request = ocspRequest(certificate, issuer).toString('base64');
    return readOcspResponse(answerTo({ kind: 'ocsp', url, request }, answers), certificate, issuer);
  });
  const readList = (url: string, isKept?: true): RevocationList =>
    readCrl(answerTo({ kind: 'crl', url, isKept }, answers), url, certificate, issuer);
  const listsBy = (fetchList: (url: string) => RevocationList): Source<Status>[] =>
    sourcesAt(crlUrls(certificate), (url) => statusInListAt(url, deltaUrls(certificate), fetchList));
  if (responders.length + crlUrls(certificate).length === 0) return undefined;
  const newOrKept = (url: string): RevocationList =>
    orElse(
      () => readList(url),
      () => readList(url, true),
    );
  // A kept list serves only if no address gives a new one, which might hold a later revocation.
  return orElse(
    () => firstOf(responders, listsBy(readList)),
    () => gravestOf(listsBy(newOrKept)),
  );
}

/**
 * Reads a list with its deltas. The certificate and the list may each name one, under several addresses. Neither may be
 * skipped, since the newest revocations are only there.
 */
function statusInListAt(
  url: string,
  namedByCertificate: readonly string[],
  fetchList: (url: string) => RevocationList,
): Status {
  const fetchDelta = (urls: readonly string[]): RevocationList | undefined =>
    urls.length > 0 ? firstOf(sourcesAt(urls, fetchList).map(([at, ask]) => [`its delta ${at}`, ask])) : undefined;
  const withDeltas = (): Status => {
    const [list, ownDelta] = everyOf([() => fetchList(url), () => fetchDelta(namedByCertificate)]);
    const whole = list as RevocationList;
    const deltas = [ownDelta, fetchDelta(whole.deltaUrls)].filter((delta) => delta !== undefined);
    const [gravest] = deltas.map((delta) => statusInLists(whole, delta)).sort(gravestFirst);
    return gravest ?? statusInLists(whole, undefined);
  };
  // Trouble with a delta must not turn a revocation into an error, for which a receipt would stand in.
  return orElse(withDeltas, () => {
    const whole = fetchList(url);
    if (!revokesForGood(whole)) throw new Error('the list alone does not settle it');
    return { nextUpdate: whole.nextUpdate, revocation: { invalidSince: undefined } };
  });
}

/** Lists that were kept at different times may differ, so all are read. */
function gravestOf(sources: readonly Source<Status>[]): Status {
  const statuses = everyOf(
    sources.map(
      ([, ask]) =>
        () =>
          orElse<Status | undefined>(ask, () => undefined),
    ),
  );
  const [gravest] = statuses.filter((status) => status !== undefined).sort(gravestFirst);
  if (!gravest) throw new Error('no kept list serves');
  return gravest;
}

/** The revocation that reaches furthest back comes first, and of two good statuses the one that ends sooner. */
function gravestFirst(a: Status, b: Status): number {
  const since = ({ revocation }: Status): number =>
    revocation ? Number(revocation.invalidSince ?? 0) : Number.MAX_SAFE_INTEGER;
  return since(a) - since(b) || Number(a.nextUpdate) - Number(b.nextUpdate);
}

/** Only http:// addresses can be asked, so others, such as ldap://, count only where there is no such address. */
function sourcesAt<T>(urls: readonly string[], ask: (url: string) => T): Source<T>[] {
  const usable = urls.filter((url) => /^http:\/\//i.test(url));
  return (usable.length > 0 ? usable : urls).slice(0, MAX_URLS).map((url) => [url, () => ask(url)]);
}

/**
 * This must not count as an outage, which `onError: allow` admits. Otherwise the holder of a revoked key could get in by
 * blocking the responder.
 */
function unknownStatus(about: string, cause: unknown, remedy: string): UndecidedError {
  const reason = `cannot tell whether ${about} is revoked (${messageOf(cause)})`;
  return new UndecidedError('unreachable', reason, { kind: 'inconclusive', remedy });
}
