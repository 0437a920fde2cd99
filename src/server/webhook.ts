import type { Server } from 'node:https';
import { finished } from 'node:stream/promises';
import Fastify, { type FastifyError, type FastifyInstance } from 'fastify';
import type { Admission } from '../admission/admission.ts';
import type { Decision } from '../admission/decision.ts';
import { readReview, type ReviewAnswer } from '../admission/review.ts';
import { InputError } from '../support/errors.ts';
import { andThen, type Eventually } from '../support/eventually.ts';
import { describeLimit, LIMITS } from '../support/limits.ts';
import type { Log } from '../support/log.ts';
import { within } from '../support/timing.ts';
import type { Certificate } from './certificate.ts';

export interface WebhookOptions {
  readonly admission: Admission;
  readonly certificate: Certificate;
  readonly log: Log;
  readonly onDecision: (decision: Decision, milliseconds: number) => void;
  readonly isDraining: () => boolean;
}

/** Longer than the API server's 90 s, so that it is never this side that closes a connection about to be reused. */
const KEEP_ALIVE_MS = 120_000;
const DEFAULT_TIMEOUT_S = 10;
const LONGEST_TIMEOUT_S = 30;
const ROUNDING_MARGIN_MS = 1250;
const DISCARD_MS = 1000;

/** How long there is to decide. The API server rounds the time that it has left up to whole seconds. */
export function decisionTimeMs(timeout: unknown): number {
  const [, amount, unit] = (typeof timeout === 'string' && /^(\d+(?:\.\d+)?)(m?s)?$/.exec(timeout)) || [];
  const givenMs = Number(amount) * (unit === 'ms' ? 1 : 1000) || DEFAULT_TIMEOUT_S * 1000;
  const totalMs = Math.min(givenMs, LONGEST_TIMEOUT_S * 1000);
  return Math.max(totalMs - ROUNDING_MARGIN_MS, totalMs * 0.4);
}

export function createWebhook({
  admission,
  certificate,
  log,
  onDecision,
  isDraining,
}: WebhookOptions): FastifyInstance<Server> {
  const app = Fastify({
    https: { ...certificate, minVersion: 'TLSv1.2' },
    bodyLimit: LIMITS.reviewBytes,
    keepAliveTimeout: KEEP_ALIVE_MS,
    requestTimeout: LONGEST_TIMEOUT_S * 1000,
    return503OnClosing: false,
    // Reviews are only read, never merged into other objects, and a pod may have an annotation of any name.
    onProtoPoisoning: 'ignore',
    onConstructorPoisoning: 'ignore',
  });

  for (const route of ['validate', 'mutate'] as const) {
    app.post<{ Querystring: { timeout?: unknown } }>(
      `/${route}`,
      ({ body, query }, reply): Eventually<ReviewAnswer> => {
        const started = performance.now();
        const request = readReview(body);
        return andThen(admission.decide(route, request, decisionTimeMs(query.timeout)), (decision) => {
          onDecision(decision, performance.now() - started);
          if (isDraining()) reply.header('connection', 'close');
          return { apiVersion: request.apiVersion, kind: 'AdmissionReview', response: decision.response };
        });
      },
    );
  }

  // With no review to answer, this is a Status, whose message the API server shows to the user.
  app.setErrorHandler(async (error: FastifyError, { raw }, reply) => {
    const code = error instanceof InputError ? 400 : (error.statusCode ?? 500);
    const message = code === 413 ? `limit-exceeded: the review is past ${describeLimit('reviewBytes')}` : error.message;
    log.warn({ status: code, problem: message }, 'request refused');
    // Closing on a client that is still sending would show it a broken pipe in place of this message.
    if (code === 413) await within(finished(raw.resume()), DISCARD_MS, () => undefined).catch(() => undefined);
    return reply.code(code).send({ apiVersion: 'v1', kind: 'Status', status: 'Failure', code, message });
  });
  return app;
}
