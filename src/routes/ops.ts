import Fastify, { type FastifyInstance } from 'fastify';
import type { Registry } from 'prom-client';
import { NO_SCHEMAS } from './no-schemas.ts';

/** Creates the plain HTTP server for probes and metrics. `whyNotReady` returns undefined when the replica is ready. */
export function createOpsServer(metrics: Registry, whyNotReady: () => string | undefined): FastifyInstance {
  const app = Fastify({ ...NO_SCHEMAS, forceCloseConnections: true });
  app.get('/healthz', () => 'ok\n');
  app.get('/readyz', (_request, reply) => {
    const reason = whyNotReady();
    return reply.code(reason === undefined ? 200 : 503).send(`${reason ?? 'ok'}\n`);
  });
  app.get('/metrics', async (_request, reply) => reply.type(metrics.contentType).send(await metrics.metrics()));
  return app;
}
