// Asks what `acceptSignature` wants to know about revocation. A certificate chooses the address, and a namespace policy can
// bring its own CA, so every request goes through the address guard and carries no login.
import { within } from '../../concurrency/timing.ts';
import { SMALL_BLOB_BYTES } from '../../registry/http/exchange.ts';
import { expectOk, type RemoteRepository } from '../../registry/repository.ts';
import { contentId } from '../../support/bytes.ts';
import { messageOf } from '../../support/errors.ts';
import type { Question } from '../accept/revocation-questions.ts';
import type { Target } from '../target.ts';

const PATIENCE_MS = { ocsp: 2000, crl: 5000, aws: 5000 };
const LONGEST_GET = 255;
const SHARED_MS = 30_000;

/** The bytes of the answer, or why there are none. */
export function fetchAnswer(question: Question, { repository, tools }: Target): Promise<Uint8Array | string> {
  const asking = repository.shared(`revocation ${contentId(JSON.stringify(question))}`, async () => {
    const value =
      question.kind === 'aws'
        ? Buffer.from((await tools.askAwsSigner(question)).join(', '))
        : await download(question, repository);
    return { value, bytes: value.length, freshMs: value.length > SMALL_BLOB_BYTES ? 0 : SHARED_MS };
  });
  return within<Uint8Array | string>(
    asking.catch(messageOf),
    PATIENCE_MS[question.kind],
    () => 'it did not answer in time',
  );
}

async function download(
  question: Exclude<Question, { kind: 'aws' }>,
  { services, caller }: RemoteRepository,
): Promise<Buffer> {
  const url = URL.parse(question.url);
  if (url?.protocol !== 'http:') throw new Error('only http addresses are asked');
  // Its troubles are not the registry's.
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
    inPath.length < LONGEST_GET
      ? ({ url: new URL(`${url.href.replace(/\/$/, '')}/${inPath}`), method: 'GET', headers: {} } as const)
      : ({
          url,
          method: 'POST',
          headers: { 'content-type': 'application/ocsp-request' },
          body: Buffer.from(question.request, 'base64'),
        } as const);
  return expectOk(await services.http.send({ ...place, ...request, limit: 'signatureBytes' }));
}
