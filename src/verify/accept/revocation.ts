// A revoked certificate is a denial. One whose standing cannot be found out is an error, and never passes.
import type { X509Certificate } from 'node:crypto';
import { UndecidedError } from '../../image/verdict.ts';
import { SignatureFault } from '../../signature/fault.ts';
import { awsCertificateHashes } from '../../signature/notation/aws-signer.ts';
import type { NotationSignature } from '../../signature/notation/verify.ts';
import type { Chain } from '../../signature/x509/chain.ts';
import { crlUrls, readCrl, type RevocationList, statusInLists } from '../../signature/x509/crl.ts';
import { ocspRequest, ocspUrls, readOcspResponse } from '../../signature/x509/ocsp.ts';
import type { Status } from '../../signature/x509/status.ts';
import { asBuffer } from '../../support/bytes.ts';
import { messageOf } from '../../support/errors.ts';
import { printable, quote } from '../../support/text.ts';
import { type Answers, answerTo, NeedsAnswer } from './revocation-questions.ts';

const MOST_URLS = 4;

/** Throws unless nothing behind the signature is revoked. Returns until when that is known. */
export function checkRevocation(
  { chain, timestampChain = [], attributes }: NotationSignature,
  answers: Answers | undefined,
): number {
  const { aws, authenticTime } = attributes;
  if (aws && authenticTime) {
    const question = {
      kind: 'aws',
      ...aws,
      signedAt: authenticTime.getTime(),
      certificateHashes: awsCertificateHashes(chain),
    } as const;
    const revoked = firstAnswer('the signature', [
      ['AWS Signer', () => asBuffer(answerTo(question, answers)).toString()],
    ]);
    if (revoked !== '') throw new SignatureFault('revoked', 'conditions', `AWS Signer has revoked ${quote(revoked)}`);
    return Infinity;
  }
  return Math.min(checkChain(chain, authenticTime, answers), checkChain(timestampChain, undefined, answers));
}

function checkChain(chain: Chain, authenticTime: Date | undefined, answers: Answers | undefined): number {
  let knownUntil = Infinity;
  for (const [index, issuer] of chain.slice(1).entries()) {
    const certificate = chain[index] as X509Certificate;
    const name = `the certificate ${quote((certificate.subject as string | undefined)?.replaceAll('\n', ', ') ?? '')}`;
    const sources = sourcesFor(certificate, issuer, answers);
    if (sources.length === 0) continue;
    const { revocation, nextUpdate } = firstAnswer(name, sources);
    // Only a signing authority's time can show that the signature came before the key was lost.
    const cameBefore = authenticTime && revocation?.invalidSince && authenticTime < revocation.invalidSince;
    if (revocation && !cameBefore) throw new SignatureFault('revoked', 'conditions', `${name} is revoked`);
    knownUntil = Math.min(knownUntil, nextUpdate.getTime());
  }
  return knownUntil;
}

type Source<T> = readonly [name: string, ask: () => T];

/** OCSP comes first, and lists if it gives no verdict. */
function sourcesFor(
  certificate: X509Certificate,
  issuer: X509Certificate,
  answers: Answers | undefined,
): Source<Status>[] {
  const fetchList = (url: string): RevocationList =>
    readCrl(answerTo({ kind: 'crl', url }, answers), url, certificate, issuer);
  const askResponder = (url: string): Status => {
    const request = ocspRequest(certificate, issuer).toString('base64');
    return readOcspResponse(answerTo({ kind: 'ocsp', url, request }, answers), certificate, issuer);
  };
  const readLists = (url: string): Status => {
    const whole = fetchList(url);
    const deltaUrl = whole.deltaUrls.find((each) => each.startsWith('http://'));
    return statusInLists(whole, deltaUrl === undefined ? undefined : fetchList(deltaUrl));
  };
  return [
    ...ocspUrls(certificate)
      .slice(0, MOST_URLS)
      .map((url): Source<Status> => [url, () => askResponder(url)]),
    ...crlUrls(certificate)
      .slice(0, MOST_URLS)
      .map((url): Source<Status> => [url, () => readLists(url)]),
  ];
}

function firstAnswer<T>(about: string, sources: readonly Source<T>[]): T {
  const problems = [];
  for (const [name, ask] of sources) {
    try {
      return ask();
    } catch (error) {
      if (error instanceof NeedsAnswer) throw error;
      problems.push(`${printable(name, 200)}: ${printable(messageOf(error), 400)}`);
    }
  }
  // Whoever holds a revoked key must not get in by silencing its responder, so this is no outage.
  throw new UndecidedError('unreachable', `cannot tell whether ${about} is revoked (${problems.join('; ')})`, {
    kind: 'inconclusive',
  });
}
