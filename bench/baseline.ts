// What the webhook is compared with: a Fastify handler that only parses a review and answers it.
import { readFileSync } from 'node:fs';
import Fastify from 'fastify';
import { endOfTurn } from '../src/concurrency/timing.ts';

const [cert, key] = process.argv.slice(2, 4).map((file) => readFileSync(file));
const batches = process.argv[4] === 'batched';
const { HOST = '127.0.0.1', PORT = '0' } = process.env;
const app = Fastify({ https: { cert, key }, onProtoPoisoning: 'ignore', onConstructorPoisoning: 'ignore' });
app.post('/:route', async ({ body: { apiVersion, kind, request } }) => {
  if (batches) await endOfTurn();
  return { apiVersion, kind, response: { uid: request.uid, allowed: true } };
});
// The least that any webhook must do to pin an image.
app.post('/pin', async ({ body: { apiVersion, kind, request } }) => {
  const value = `${request.object.spec.containers[0].image}@sha256:${'0'.repeat(64)}`;
  const patch = btoa(JSON.stringify([{ op: 'replace', path: '/spec/containers/0/image', value }]));
  return { apiVersion, kind, response: { uid: request.uid, allowed: true, patchType: 'JSONPatch', patch } };
});
await app.listen({ host: HOST, port: Number(PORT) });
console.log(app.server.address().port);
