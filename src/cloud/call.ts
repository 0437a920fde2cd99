// HTTP calls to cloud APIs. Redirects are not followed, so a token is sent only to the intended URL.
import { request } from 'undici';
import { within } from '../concurrency/timing.ts';
import { outbound } from '../network/outbound.ts';
import { digList, digString, tryParseJson } from '../parse/values.ts';
import { quote, withoutSecrets } from '../support/text.ts';

export const CLOUD_TIMEOUT_MS = 8000;
const MAX_RESPONSE_BYTES = 2 ** 20;

/** A cloud API responded with a status other than 200, or with a body that is not JSON. */
export class CloudRefusal extends Error {
  override name = 'CloudRefusal';
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}

interface Call {
  readonly headers?: Record<string, string>;
  readonly form?: Record<string, string>;
  readonly json?: Record<string, string>;
  readonly ca?: string | undefined;
}

/**
 * Sends a GET, or a POST if there is a body, and returns the parsed JSON. Throws a `CloudRefusal` for any other
 * response, with the request's tokens redacted from the message.
 */
export async function callJson(url: string, { headers, form, json, ca }: Call = {}): Promise<unknown> {
  const body = form ? new URLSearchParams(form).toString() : json && JSON.stringify(json);
  const type = body && { 'content-type': form ? 'application/x-www-form-urlencoded' : 'application/json' };
  const response = await request(url, {
    method: body ? 'POST' : 'GET',
    headers: { ...headers, ...type },
    body,
    dispatcher: outbound(ca),
    signal: AbortSignal.timeout(CLOUD_TIMEOUT_MS),
  });
  let text = '';
  for await (const chunk of response.body) if ((text += String(chunk)).length > MAX_RESPONSE_BYTES) break;
  const document = tryParseJson(text);
  if (response.statusCode === 200 && document !== undefined) return document;

  const secrets = Object.values({ ...headers, ...form, ...json }).map((value) => value.replace(/^Bearer /, ''));
  const reason = withoutSecrets(
    reasonIn(document),
    secrets.filter(({ length }) => length >= 20),
  );
  throw new CloudRefusal(
    response.statusCode,
    `${new URL(url).host} answered ${response.statusCode}${reason && `: ${quote(reason.slice(0, 300))}`}`,
  );
}

/** Extracts the message from an error response. Each service uses a different format. */
function reasonIn(document: unknown): string {
  const [first] = digList(document, 'errors');
  const parts = [
    digString(document, 'error', 'innererror', 'code'),
    digString(document, 'error', 'message'),
    digString(document, 'error_description'),
  ];
  return [...parts, typeof first === 'string' ? first : digString(first, 'message')].filter(Boolean).join(': ');
}

/** Rejects if `work` takes longer than `CLOUD_TIMEOUT_MS`. For SDK calls, which may have no timeout of their own. */
export function withTimeout<T>(work: Promise<T>): Promise<T> {
  return within(work, CLOUD_TIMEOUT_MS, () => {
    throw new Error(`no answer came within ${CLOUD_TIMEOUT_MS / 1000} s`);
  });
}

export function requireValue(value: string | null | undefined, what: string): string {
  if (!value) throw new Error(`the answer holds no ${what}`);
  return value;
}
