// Sends the AWS SDK's requests as every other call to a cloud is sent. The SDK's own transport leaves proxies to Node,
// which reads NO_PROXY otherwise than Go does, and so otherwise than the kubelet and cosign.
import { readFile } from 'node:fs/promises';
import { Readable } from 'node:stream';
import { CLOUD_TIMEOUT_MS, frontEndAnswer, isWebPage, send } from './call.ts';

interface SdkRequest {
  readonly protocol: string;
  readonly hostname: string;
  readonly port?: number;
  readonly method: string;
  readonly path: string;
  readonly query?: Readonly<Record<string, string | readonly string[] | null>>;
  readonly headers: Record<string, string>;
  readonly body?: string | Uint8Array;
}

/** What the SDK takes as a client's `requestHandler`. */
export const requestHandler = {
  async handle({ protocol, hostname, port, method, path, query = {}, headers, body }: SdkRequest) {
    const url = new URL(`${protocol}//${hostname}${port ? `:${port}` : ''}${path}`);
    const pairs = Object.entries(query).flatMap(([name, values]) =>
      [values ?? ''].flat().map((value) => [name, value]),
    );
    url.search = pairs.map((pair) => pair.map(encodeURIComponent).join('=')).join('&');
    // Concurrent calls share one STS request for credentials, so each request has a timeout of its own.
    const signal = AbortSignal.timeout(CLOUD_TIMEOUT_MS);
    const bundle = process.env.AWS_CA_BUNDLE;
    const answer = await send(
      url,
      { method, headers, body, signal },
      { ca: bundle && (await readFile(bundle, 'utf8')) },
    );
    // AWS answers in JSON or XML. The SDK would report anything else as a syntax error, with no host or status.
    if (isWebPage(answer.body) || !/^\s*(?:[{<]|$)/.test(answer.body.toString()))
      throw frontEndAnswer(url, answer.statusCode);
    const joined = Object.entries(answer.headers).map(([name, value]) => [name, String(value)] as const);
    return {
      response: {
        statusCode: answer.statusCode,
        headers: Object.fromEntries(joined),
        body: Readable.from([answer.body]),
      },
    };
  },
};
