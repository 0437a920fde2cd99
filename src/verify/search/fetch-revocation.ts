// Fetches the OCSP responses, CRLs and AWS Signer statuses that `acceptSignature` asks for. An OCSP or CRL URL comes
// from a certificate, and a namespace policy can bring its own CA, so every request to such a URL goes through the SSRF
// guard and carries no credentials.
import { isHeldUp } from '../../concurrency/budget.ts';
import { within } from '../../concurrency/timing.ts';
import { UndecidedError } from '../../image/verdict.ts';
import { SMALL_BLOB_BYTES } from '../../registry/http/exchange.ts';
import { expectOk, type RemoteRepository } from '../../registry/repository.ts';
import { thisUpdateOf } from '../../signature/x509/crl.ts';
import { contentId } from '../../support/bytes.ts';
import { messageOf } from '../../support/errors.ts';
import { PastLimitError } from '../../support/limits.ts';
import { printable } from '../../support/text.ts';
import type { Answers, Question } from '../accept/revocation-questions.ts';
import type { Target } from '../target.ts';

const TIMEOUT_MS = { ocsp: 2000, crl: 5000, aws: 5000 };
/** A longer OCSP request is sent by POST (RFC 6960, A.1). */
const MAX_GET_LENGTH = 255;
const CACHE_MS = 30_000;
const SAMPLE_MS = 50;
const HELD_UP = "a revocation status did not come in time, while this namespace's work was waiting for its share";

/**
 * Returns the response's bytes, or an error message if the request failed or timed out. A message lets an older list
 * stand in. A namespace can use up its own budgets at will, so if that may be the cause, this throws instead.
 */
export function fetchAnswer(question: Question, target: Target): Promise<Uint8Array | string> {
  const { services, caller } = target.repository;
  const key = `revocation ${contentId(JSON.stringify(question))}`;
  const asking = question.kind === 'crl' ? fetchList(question, key, target) : fetchStatus(question, key, target);
  const answer = inTime(asking.catch(describeFailure), TIMEOUT_MS[question.kind], caller.namespace);
  const server = question.kind === 'aws' ? 'AWS Signer' : printable(question.url, 200);
  const wait = {
    what: `a revocation status from ${server}`,
    remedy: "Check that server, and that Countersign's egress rules let it through",
  };
  return services.http.waits.during(caller, wait, answer);
}

/**
 * Any namespace waits for a budget now and then, if only for the next turn of the main thread. So a timeout is blamed on
 * the namespace only if it was held up for a quarter of the time or more.
 */
function inTime(asking: Promise<Uint8Array | string>, ms: number, namespace: string): Promise<Uint8Array | string> {
  const wasHeldUp: boolean[] = [];
  const sampler = setInterval(() => wasHeldUp.push(isHeldUp(namespace)), SAMPLE_MS);
  return within(asking, ms, () => {
    if (wasHeldUp.filter(Boolean).length >= wasHeldUp.length / 4) throw new UndecidedError('limit-exceeded', HELD_UP);
    return `it did not answer in time (${ms / 1000} s)`;
  }).finally(() => clearInterval(sampler));
}

function describeFailure(error: unknown): string {
  if (error instanceof PastLimitError) throw error;
  return messageOf(error);
}

function fetchList(
  question: Extract<Question, { kind: 'crl' }>,
  key: string,
  { repository }: Target,
): Promise<Uint8Array> {
  const { services, caller } = repository;
  if (!question.isKept)
    return services.revocationLists.download(caller, question.url, () =>
      repository.fetchElsewhere(key, () => download(question, repository)),
    );
  const kept = services.revocationLists.kept(caller, question.url);
  return kept ? Promise.resolve(kept) : Promise.reject(new Error('no earlier list is kept'));
}

/** Keeps the downloaded lists among the answers that have just settled a signature's revocation status. */
export function keepLists(answers: Answers, { repository: { services, caller } }: Target): void {
  const asked = [...answers].map(([key, bytes]) => ({ question: JSON.parse(key) as Question, bytes }));
  // If a kept list was needed, what was downloaded did not verify.
  if (asked.some(({ question }) => question.kind === 'crl' && question.isKept)) return;
  for (const { question, bytes } of asked) {
    if (question.kind !== 'crl' || typeof bytes === 'string') continue;
    const thisUpdate = thisUpdateOf(bytes);
    if (thisUpdate) services.revocationLists.keep(caller, question.url, { bytes, thisUpdate });
  }
}

function fetchStatus(question: Question, key: string, { repository, tools }: Target): Promise<Buffer> {
  return repository.shared(key, async () => {
    // AWS Signer's answer is not signed, so a recording cannot stand in for it.
    const value =
      question.kind === 'aws'
        ? Buffer.from((await tools.askAwsSigner(question)).join(', '))
        : await repository.fetchElsewhere(key, () => download(question, repository));
    return { value, bytes: value.length, freshMs: value.length > SMALL_BLOB_BYTES ? 0 : CACHE_MS };
  });
}

async function download(
  question: Exclude<Question, { kind: 'aws' }>,
  { services, caller }: RemoteRepository,
): Promise<Buffer> {
  const url = URL.parse(question.url);
  if (url?.protocol !== 'http:') throw new Error('only http addresses are asked');
  // Slow requests are tracked by `imageHost`. Use a separate one, so that a slow OCSP or CRL server is not taken for an
  // outage of the image's registry.
  const place = {
    caller: { ...caller, imageHost: `revocation ${url.host}` },
    registry: { host: url.host, insecure: false },
  };
  if (question.kind === 'crl')
    return expectOk(
      await services.http.send({ ...place, url, method: 'GET', headers: {}, limit: 'revocationListBytes' }),
    );

  const inPath = encodeURIComponent(question.request);
  const request =
    inPath.length < MAX_GET_LENGTH
      ? ({ url: new URL(`${url.href.replace(/\/$/, '')}/${inPath}`), method: 'GET', headers: {} } as const)
      : ({
          url,
          method: 'POST',
          headers: { 'content-type': 'application/ocsp-request' },
          body: Buffer.from(question.request, 'base64'),
        } as const);
  return expectOk(await services.http.send({ ...place, ...request, limit: 'signatureBytes' }));
}
