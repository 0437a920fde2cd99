import type { IncomingMessage } from 'node:http';
import type { Server } from 'node:https';
import type { SecureContextOptions } from 'node:tls';
import { finished } from 'node:stream/promises';
import Fastify, { type FastifyError, type FastifyInstance, type FastifyReply } from 'fastify';
import type { Admission } from '../admission/admission.ts';
import type { Decision } from '../admission/decision.ts';
import { readReview, type ReviewAnswer } from '../admission/review.ts';
import { InputError } from '../support/errors.ts';
import { describeLimit, LIMITS } from '../support/limits.ts';
import type { Log } from '../support/log.ts';
import { endOfTurn, within } from '../support/timing.ts';
import type { Certificate } from './certificate.ts';

export interface WebhookOptions {
  readonly admission: Admission;
  /** If set, a caller must present a certificate from this CA. */
  readonly clientCa: string | undefined;
  readonly log: Log;
  readonly onDecision: (decision: Decision, milliseconds: number) => void;
}

/** Longer than the API server's 90 s, so that it is never this side that closes a connection about to be reused. */
const KEEP_ALIVE_MS = 120_000;
const DEFAULT_TIMEOUT_S = 10;
const LONGEST_TIMEOUT_S = 30;
const ROUNDING_MARGIN_MS = 1250;
const LAST_WRITE_MS = 1000;

/** How long there is to decide. The API server rounds the time that it has left up to whole seconds. */
export function decisionTimeMs(timeout: unknown): number {
  const [, amount, unit] = (typeof timeout === 'string' && /^(\d+(?:\.\d+)?)(m?s)?$/.exec(timeout)) || [];
  const givenMs = Number(amount) * (unit === 'ms' ? 1 : 1000) || DEFAULT_TIMEOUT_S * 1000;
  const totalMs = Math.min(givenMs, LONGEST_TIMEOUT_S * 1000);
  return Math.max(totalMs - ROUNDING_MARGIN_MS, totalMs * 0.4);
}

/** The HTTPS server that takes reviews. */
export class Webhook {
  readonly app: FastifyInstance<Server>;
  readonly #options: WebhookOptions;
  readonly #undecided = new Set<Promise<unknown>>();
  #isDraining = false;

  constructor(certificate: Certificate, options: WebhookOptions) {
    this.#options = options;
    this.app = Fastify({
      https: { ...this.#secureContext(certificate), requestCert: options.clientCa !== undefined },
      bodyLimit: LIMITS.reviewBytes,
      keepAliveTimeout: KEEP_ALIVE_MS,
      requestTimeout: LONGEST_TIMEOUT_S * 1000,
      return503OnClosing: false,
      // Reviews are only read, never merged into other objects, and a pod may have an annotation of any name.
      onProtoPoisoning: 'ignore',
      onConstructorPoisoning: 'ignore',
    });
    for (const route of ['validate', 'mutate'] as const) {
      this.app.post<{ Querystring: { timeout?: unknown } }>(`/${route}`, ({ body, query }, reply) =>
        this.#answer(route, body, query.timeout, reply),
      );
    }
    this.app.setErrorHandler((error: FastifyError, { raw }, reply) => this.#refuse(error, raw, reply));
  }

  setCertificate(certificate: Certificate): void {
    this.app.server.setSecureContext(this.#secureContext(certificate));
  }

  /** Asks each client to reconnect, and so to go elsewhere, while still answering it. */
  drain(): void {
    this.#isDraining = true;
  }

  /** Waits for the reviews under way, and not for a connection that never sends one. */
  async close(): Promise<void> {
    const closed = this.app.close();
    await endOfTurn();
    await Promise.allSettled(this.#undecided);
    await within(closed, LAST_WRITE_MS, () => undefined);
  }

  #secureContext(certificate: Certificate): SecureContextOptions {
    return { cert: certificate.cert, key: certificate.key, ca: this.#options.clientCa, minVersion: 'TLSv1.2' };
  }

  async #answer(route: Decision['route'], body: unknown, timeout: unknown, reply: FastifyReply): Promise<ReviewAnswer> {
    const { admission, onDecision } = this.#options;
    const started = performance.now();
    const request = readReview(body);
    // Reviews that arrive together are then decided together and answered back to back, which costs a third less CPU.
    await endOfTurn();
    const decided = admission.decide(route, request, decisionTimeMs(timeout));
    const decision = decided instanceof Promise ? await this.#track(decided) : decided;
    onDecision(decision, performance.now() - started);
    if (this.#isDraining) reply.header('connection', 'close');
    return { apiVersion: request.apiVersion, kind: 'AdmissionReview', response: decision.response };
  }

  #track(decision: Promise<Decision>): Promise<Decision> {
    this.#undecided.add(decision);
    return decision.finally(() => this.#undecided.delete(decision));
  }

  /** With no review to answer, this is a Status, whose message the API server shows to the user. */
  async #refuse(error: FastifyError, raw: IncomingMessage, reply: FastifyReply): Promise<FastifyReply> {
    const code = error instanceof InputError ? 400 : (error.statusCode ?? 500);
    const message = code === 413 ? `limit-exceeded: the review is past ${describeLimit('reviewBytes')}` : error.message;
    this.#options.log.warn({ status: code, problem: message }, 'request refused');
    // Closing on a client that is still sending would show it a broken pipe in place of this message.
    if (code === 413) await within(finished(raw.resume()), LAST_WRITE_MS, () => undefined).catch(() => undefined);
    return reply.code(code).send({ apiVersion: 'v1', kind: 'Status', status: 'Failure', code, message });
  }
}
