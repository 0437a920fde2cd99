// The webhook's HTTPS server. It responds before the API server's timeout, and finishes in-flight reviews at shutdown.
import type { IncomingMessage } from 'node:http';
import type { Server } from 'node:https';
import { setTimeout as sleep } from 'node:timers/promises';
import type { SecureContextOptions } from 'node:tls';
import { finished } from 'node:stream/promises';
import type { V1Status } from '@kubernetes/client-node';
import Fastify, { type FastifyError, type FastifyInstance, type FastifyReply, type FastifyRequest } from 'fastify';
import type { Admission, Review } from '../admission/admission.ts';
import { readReview, readReviewStart, denyResponse, type ReviewResponse } from '../admission/wire.ts';
import { endOfTurn, within } from '../concurrency/timing.ts';
import { InputError } from '../support/errors.ts';
import { describeLimit, LIMITS } from '../support/limits.ts';
import type { Log } from '../support/log.ts';
import type { Certificate } from '../tls/files.ts';
import { NO_SCHEMAS } from './no-schemas.ts';

export interface WebhookOptions {
  readonly admission: Admission;
  /** If set, a caller must present a certificate from this CA. */
  readonly clientCa: string | undefined;
  readonly log: Log;
  readonly onReview: (review: Review, milliseconds: number) => void;
}

interface ReviewRoute {
  readonly Querystring: { timeout?: unknown };
}
type ReviewRequest = FastifyRequest<ReviewRoute>;

/** Longer than the API server's 90 s idle timeout, so that this side never closes a connection about to be reused. */
const KEEP_ALIVE_MS = 120_000;
const DEFAULT_TIMEOUT_S = 10;
const LONGEST_TIMEOUT_S = 30;
const ROUNDING_MARGIN_MS = 1250;
const LAST_WRITE_MS = 1000;
const START_BYTES = 65_536;
/**
 * Break-glass has a path of its own because release 0.2.0 admits any Lease on /validate. During an upgrade, its replicas
 * answer 404 here, and the API server then refuses the Lease.
 */
const ROUTES = { '/validate': 'validate', '/validate-break-glass': 'validate', '/mutate': 'mutate' } as const;

/**
 * Returns the time budget for a review, from the `timeout` query parameter. It subtracts a margin, because the API
 * server rounds its remaining time up to whole seconds.
 */
export function decisionTimeMs(timeout: unknown): number {
  const [, amount, unit] = (typeof timeout === 'string' && /^(\d+(?:\.\d+)?)(m?s)?$/.exec(timeout)) || [];
  const givenMs = Number(amount) * (unit === 'ms' ? 1 : 1000) || DEFAULT_TIMEOUT_S * 1000;
  const totalMs = Math.min(givenMs, LONGEST_TIMEOUT_S * 1000);
  return Math.max(totalMs - ROUNDING_MARGIN_MS, totalMs * 0.4);
}

/** Serves /validate and /mutate. */
export class Webhook {
  readonly app: FastifyInstance<Server>;
  readonly #options: WebhookOptions;
  /**
   * How many reviews are in progress. A Set of them would keep finished ones alive past young-generation GC, which cuts
   * throughput.
   */
  #inFlight = 0;
  #isDraining = false;

  constructor(certificate: Certificate, options: WebhookOptions) {
    this.#options = options;
    this.app = Fastify({
      ...NO_SCHEMAS,
      https: { ...this.#secureContext(certificate), requestCert: options.clientCa !== undefined },
      bodyLimit: LIMITS.reviewBytes,
      keepAliveTimeout: KEEP_ALIVE_MS,
      requestTimeout: LONGEST_TIMEOUT_S * 1000,
      return503OnClosing: false,
      // Allow `__proto__` and `constructor` keys: a pod may have an annotation of any name, and reviews are never
      // merged into other objects.
      onProtoPoisoning: 'ignore',
      onConstructorPoisoning: 'ignore',
    });
    for (const [path, route] of Object.entries(ROUTES)) {
      this.app.post<ReviewRoute>(path, (request, reply) => this.#handleReview(route, request, reply));
    }
    this.app.setErrorHandler((error: FastifyError, { raw }, reply) => this.#refuse(error, raw, reply));
  }

  setCertificate(certificate: Certificate): void {
    this.app.server.setSecureContext(this.#secureContext(certificate));
  }

  /** Adds `Connection: close` to later responses, so that clients reconnect to another replica. */
  drain(): void {
    this.#isDraining = true;
  }

  /** Stops listening and waits for in-flight reviews. Connections that send no review get only a short grace period. */
  async close(): Promise<void> {
    const closed = this.app.close();
    await endOfTurn();
    while (this.#inFlight > 0) await sleep(20);
    await within(closed, LAST_WRITE_MS, () => undefined);
  }

  #secureContext(certificate: Certificate): SecureContextOptions {
    return { cert: certificate.cert, key: certificate.key, ca: this.#options.clientCa, minVersion: 'TLSv1.2' };
  }

  async #handleReview(route: Review['route'], request: ReviewRequest, reply: FastifyReply): Promise<ReviewResponse> {
    this.#inFlight++;
    try {
      const response = await this.#answer(route, request);
      // The answers of one event-loop turn are written together, which saves system calls.
      await endOfTurn();
      if (this.#isDraining) reply.header('connection', 'close');
      return response;
    } finally {
      this.#inFlight--;
    }
  }

  async #answer(route: Review['route'], http: ReviewRequest): Promise<ReviewResponse> {
    const { admission, onReview } = this.#options;
    const started = performance.now();
    const request = readReview(http.body, Number(http.headers['content-length']) || undefined);
    // Fastify would keep the parsed body until the answer is written, and the garbage collector would have to copy it.
    http.body = undefined;
    const review = await admission.review(route, request, decisionTimeMs(http.query.timeout));
    onReview(review, performance.now() - started);
    return { apiVersion: request.apiVersion, kind: 'AdmissionReview', response: review.response };
  }

  /**
   * Handles a request that could not be read as a review. Responds with a Status, whose message the API server shows to
   * the user.
   */
  async #refuse(error: FastifyError, raw: IncomingMessage, reply: FastifyReply): Promise<FastifyReply> {
    const code = error instanceof InputError ? 400 : (error.statusCode ?? 500);
    const message = code === 413 ? `limit-exceeded: the review is past ${describeLimit('reviewBytes')}` : error.message;
    this.#options.log.warn({ status: code, problem: message }, 'request refused');
    const request = code === 413 ? readReviewStart(await discardAllButStart(raw)) : undefined;
    // The API server treats an HTTP error as a failed webhook, and with admitReplacementsWhenDown it then admits a
    // controller's pod. So respond with an AdmissionReview that denies. Otherwise an oversized template would bypass
    // verification.
    if (request?.user.startsWith('system:') && request.operation === 'CREATE' && raw.url?.startsWith('/validate')) {
      const response = denyResponse(request.uid, message);
      return reply.code(200).send({ apiVersion: request.apiVersion, kind: 'AdmissionReview', response });
    }
    return reply
      .code(code)
      .send({ apiVersion: 'v1', kind: 'Status', status: 'Failure', code, message } satisfies Partial<V1Status>);
  }
}

/**
 * Drains the request body and returns its start. Closing while the client is still sending would give it a broken pipe
 * instead of the response.
 */
async function discardAllButStart(request: IncomingMessage): Promise<string> {
  let start = '';
  request.setEncoding('utf8').on('data', (chunk: string) => {
    if (start.length < START_BYTES) start += chunk;
  });
  await within(finished(request.resume()), LAST_WRITE_MS, () => undefined).catch(() => undefined);
  return start;
}
