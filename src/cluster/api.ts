import { setTimeout as sleep } from 'node:timers/promises';
import type { Dispatcher } from 'undici';
import { monotonicNow } from '../concurrency/clock.ts';
import { digString, tryParseJson } from '../parse/values.ts';
import { messageOf } from '../support/errors.ts';
import { printable } from '../support/text.ts';
import { findConnection } from './connection.ts';
import type { KubeObject, ListPage, WatchEvent } from './objects.ts';
import type { Connection, Session } from './session.ts';

/** An error response from the API server. `status` is undefined if there was no usable response. */
export class ApiError extends Error {
  override name = 'ApiError';
  readonly status: number | undefined;
  /** Set if the server is overloaded and the request should be retried after this delay. */
  readonly retryAfterMs: number | undefined;

  constructor(message: string, status?: number, retryAfterMs?: number) {
    super(printable(message, 500));
    this.status = status;
    this.retryAfterMs = retryAfterMs;
  }
}

/** True for a conflict (409): the resourceVersion is stale, or the object to create already exists. */
export function isConflict(error: unknown): boolean {
  return error instanceof ApiError && error.status === 409;
}

export function isForbidden(error: unknown): boolean {
  return error instanceof ApiError && error.status === 403;
}

export interface ApiCall {
  readonly method?: 'GET' | 'POST' | 'PUT' | 'PATCH' | 'DELETE';
  readonly query?: Readonly<Record<string, string>>;
  readonly body?: unknown;
  readonly contentType?: string;
  readonly timeoutMs?: number;
}

type Listener<Value> = (value: Value) => void;

/** How long credentials are reused before they are reloaded, since tokens and client certificates rotate. */
const SESSION_TTL_MS = 60_000;
const DEFAULT_TIMEOUT_MS = 15_000;
const MAX_ATTEMPTS = 10;
const PAGE_SIZE = 500;
const MAX_NAME_LENGTH = 253;

/**
 * Builds a path such as `/api/v1/namespaces/a/secrets/b`. Names can come from pod authors, so each is URL-encoded. To
 * prevent path traversal, throws an `ApiError` (400) if a name is empty, only dots, too long, malformed Unicode or
 * contains a slash. Success does not prove that it is a valid Kubernetes name.
 */
export function resourcePath(base: string, namespace: string | undefined, plural: string, name?: string): string {
  const segments = [
    ...(namespace === undefined ? [] : ['namespaces', namespace]),
    plural,
    ...(name === undefined ? [] : [name]),
  ];
  if (
    segments.some((segment) => segment.length > MAX_NAME_LENGTH || /^\.*$|\//.test(segment) || !segment.isWellFormed())
  )
    throw new ApiError('that is not a valid name', 400);
  return [base, ...segments.map(encodeURIComponent)].join('/');
}

/**
 * A JSON client for the API server. The generated clients of @kubernetes/client-node have no timeout and reuse no
 * connection. Responses are not validated: a type argument only declares what the resource is (see objects.ts).
 */
export class KubeApi {
  readonly #connection: Connection;
  #session: { readonly ready: Promise<Session>; readonly expiresAt: number } | undefined;

  static async connect(kubeconfig: string | undefined): Promise<KubeApi> {
    return new KubeApi(await findConnection(kubeconfig));
  }

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  get cluster(): Pick<Connection, 'server' | 'name'> {
    return this.#connection;
  }

  get contextNamespace(): string | undefined {
    return this.#connection.namespace;
  }

  /**
   * Sends a request and returns the parsed response, or throws an `ApiError`. Like kubectl, it retries after a 429 or a
   * 5xx with Retry-After, as long as the timeout allows.
   */
  async call<Result = unknown>(resource: string, call: ApiCall = {}): Promise<Result> {
    const { timeoutMs = DEFAULT_TIMEOUT_MS } = call;
    const signal = AbortSignal.timeout(timeoutMs);
    const deadline = monotonicNow() + timeoutMs;
    for (let attempt = 1; ; attempt++) {
      try {
        return await this.#send(resource, call, signal, (body) => body.json() as Promise<Result>);
      } catch (error) {
        const waitMs = error instanceof ApiError ? error.retryAfterMs : undefined;
        if (waitMs === undefined || attempt === MAX_ATTEMPTS || monotonicNow() + waitMs >= deadline) throw error;
        await sleep(waitMs);
      }
    }
  }

  /** Like `call`, but returns undefined for a 404. */
  async find<Result = unknown>(resource: string, call: ApiCall = {}): Promise<Result | undefined> {
    return this.call<Result>(resource, call).catch((error: unknown) => {
      if (error instanceof ApiError && error.status === 404) return undefined;
      throw error;
    });
  }

  /** Fetches a list page by page and calls `onItem` for each item. Returns the list's resourceVersion. */
  async list<Item = KubeObject>(
    resource: string,
    query: Record<string, string>,
    onItem: Listener<Item>,
  ): Promise<string> {
    for (let next = ''; ;) {
      const page = await this.call<ListPage<Item> | null>(resource, {
        query: { limit: String(PAGE_SIZE), ...query, ...(next && { continue: next }) },
      });
      if (page?.items === undefined) throw new ApiError(`the answer for ${resource} is not a list`);
      page.items?.forEach((item) => onItem(item));
      next = page.metadata?.continue ?? '';
      if (!next) return page.metadata?.resourceVersion ?? '';
    }
  }

  /** Calls `onEvent` for each event, with undefined for a line that is not JSON. Resolves when the watch ends. */
  watch<Item = KubeObject>(
    resource: string,
    query: Record<string, string>,
    signal: AbortSignal,
    onEvent: Listener<WatchEvent<Item> | undefined>,
  ): Promise<void> {
    return this.#send(resource, { query: { ...query, watch: 'true' } }, signal, async (body) => {
      const decoder = new TextDecoder();
      let unfinished = '';
      for await (const chunk of body as AsyncIterable<Buffer>) {
        const [first = '', ...rest] = decoder.decode(chunk, { stream: true }).split('\n');
        const lines = [unfinished + first, ...rest];
        unfinished = lines.pop() ?? '';
        for (const line of lines) if (line.trim() !== '') onEvent(tryParseJson(line) as WatchEvent<Item> | undefined);
      }
    });
  }

  close(): void {
    void this.#session?.ready.then(({ dispatcher }) => dispatcher.close()).catch(() => undefined);
    this.#session = undefined;
  }

  async #send<T>(
    resource: string,
    call: ApiCall,
    signal: AbortSignal,
    read: (body: Dispatcher.ResponseData['body']) => Promise<T>,
  ): Promise<T> {
    const { method = 'GET', query, body, contentType = 'application/json' } = call;
    const url = new URL(this.#connection.server + resource);
    url.search = new URLSearchParams(query).toString();
    try {
      const { dispatcher, headers } = await this.#currentSession();
      const response = await dispatcher.request({
        origin: url.origin,
        path: url.pathname + url.search,
        method,
        headers: { ...headers, accept: 'application/json', 'content-type': contentType, 'user-agent': 'countersign' },
        body: body === undefined ? undefined : JSON.stringify(body),
        signal,
      });
      try {
        if (response.statusCode < 300) return await read(response.body);
        // Normally a Status, but a proxy in front of the API server may send anything.
        const message = digString(tryParseJson(await response.body.text()), 'message');
        throw new ApiError(
          `${method} ${resource}: ${message ?? `status ${response.statusCode}`}`,
          response.statusCode,
          retryAfterMs(response),
        );
      } finally {
        response.body.on('error', () => undefined).destroy();
      }
    } catch (error) {
      // Reconnect and reload the credentials on the next call: after a network error the connection may be dead, and
      // after a 401 the token may be stale.
      if (!(error instanceof ApiError) || error.status === 401) this.close();
      if (error instanceof ApiError) throw error;
      throw new ApiError(
        `the API server did not answer for ${resource}: ${error instanceof SyntaxError ? 'not JSON' : messageOf(error)}`,
      );
    }
  }

  #currentSession(): Promise<Session> {
    if (!this.#session || monotonicNow() > this.#session.expiresAt) {
      this.close();
      this.#session = { ready: this.#connection.authenticate(), expiresAt: monotonicNow() + SESSION_TTL_MS };
    }
    return this.#session.ready;
  }
}

function retryAfterMs({ statusCode, headers }: Dispatcher.ResponseData): number | undefined {
  const seconds = Number(headers['retry-after'] ?? (statusCode === 429 ? 1 : NaN));
  return (statusCode === 429 || statusCode >= 500) && seconds >= 0 ? seconds * 1000 : undefined;
}
