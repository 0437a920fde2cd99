// What the webhook is compared with: a Fastify handler that only parses a review and answers it.
import { readFileSync } from 'node:fs';
import Fastify from 'fastify';

const [cert, key] = process.argv.slice(2).map((file) => readFileSync(file));
const app = Fastify({ https: { cert, key }, onProtoPoisoning: 'ignore', onConstructorPoisoning: 'ignore' });
app.post('/validate', async ({ body: { apiVersion, kind, request } }) => ({
  apiVersion,
  kind,
  response: { uid: request.uid, allowed: true },
}));
await app.listen({ host: '127.0.0.1', port: 0 });
console.log(app.server.address().port);
