import { setTimeout as sleep } from 'node:timers/promises';
import { pod } from '../../../support/webhook.ts';

const LONGEST_MS = 480_000;

/** What becomes of a dry run of a pod: the image as it was admitted, the code of the refusal, or the whole error. */
export async function outcomeOf(cluster, image) {
  const { status, body } = await cluster.call('/api/v1/namespaces/shop/pods?dryRun=All', pod(image));
  if (status === 201) return body.spec.containers[0].image;
  return /denied the request: .*?": (unsigned|rejected):/.exec(body.message)?.[1] ?? body.message;
}

/**
 * Asks for pods of each image in the namespace shop, for as long as `disturb` lasts. Returns the outcomes that each
 * image met, in the order of their first coming.
 */
export async function outcomesDuring(cluster, images, disturb) {
  let isOver = false;
  const askFor = async (image) => {
    const outcomes = new Set();
    for (const limit = Date.now() + LONGEST_MS; !isOver && Date.now() < limit; await sleep(40))
      outcomes.add(await outcomeOf(cluster, image));
    return [...outcomes.add(await outcomeOf(cluster, image))];
  };
  const [outcomes] = await Promise.all([Promise.all(images.map(askFor)), disturb().finally(() => (isOver = true))]);
  return outcomes;
}
