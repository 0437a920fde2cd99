import { readdir, readFile, stat } from 'node:fs/promises';
import path from 'node:path';
import { buffer } from 'node:stream/consumers';
import { kubernetesObjects } from '../parse/manifests.ts';
import type { JsonObject } from '../parse/values.ts';
import { at, InputError, located } from '../support/errors.ts';
import { decodeText } from '../support/text.ts';
import { imagesOf, type ManifestImage } from './images.ts';

/** The images in manifest files, in folders of them, or on standard input. */
export async function readManifestImages(
  paths: readonly string[],
  warn: (message: string) => void,
): Promise<ManifestImage[]> {
  const images: ManifestImage[] = [];
  for (const given of paths) {
    let objectCount = 0;
    for (const [name, bytes] of await readAll(given)) {
      const objects = at(name, () => kubernetesObjects(decodeText(bytes), mayRepeat));
      objectCount += objects.filter(({ kind }) => typeof kind === 'string').length;
      images.push(...objects.flatMap((object) => at(name, () => imagesOf(object, warn))));
    }
    // An empty pipe usually means that the command before it failed, which must not read as "all allowed".
    if (objectCount === 0)
      throw new InputError(`${given === '-' ? 'standard input' : given} holds no Kubernetes object`);
  }
  return images;
}

/** The objects in the same places. A repeated key is an error here, since either value might be the one that counts. */
export async function readManifestObjects(paths: readonly string[]): Promise<JsonObject[]> {
  const objects: JsonObject[] = [];
  for (const given of paths) {
    const found = (await readAll(given)).flatMap(([name, bytes]) =>
      at(name, () => kubernetesObjects(decodeText(bytes))),
    );
    if (found.length === 0)
      throw new InputError(`${given === '-' ? 'standard input' : given} holds no Kubernetes object`);
    objects.push(...found);
  }
  return objects;
}

/** Many charts render a label twice, and Helm installs them. A repeat must not hide an image, or a whole object. */
function mayRepeat(key: string, values: readonly unknown[]): boolean {
  if (['image', 'reference', 'kind', 'apiVersion'].includes(key)) return false;
  const [first, ...others] = values.map((value) => JSON.stringify(value ?? null));
  if (others.every((other) => other === first)) return true;
  return key !== 'namespace' && ![first, ...others].some((json) => json?.includes('"image":'));
}

async function readAll(given: string): Promise<(readonly [string, Buffer])[]> {
  if (given === '-') return [['standard input', await buffer(process.stdin)]];
  try {
    const files = (await stat(given)).isDirectory() ? await manifestsIn(given) : [given];
    const contents = [];
    for (const file of files)
      if (!(await stat(file)).isDirectory()) contents.push([file, await readFile(file)] as const);
    return contents;
  } catch (error) {
    throw located(given, error);
  }
}

async function manifestsIn(folder: string): Promise<string[]> {
  const names = await readdir(folder, { recursive: true });
  // kubectl applies hidden files too. These are git's, macOS's, and the second copy in a mounted ConfigMap.
  const isVisible = (name: string): boolean => !name.split(path.sep).some((part) => /^\.(?:git$|[._])/.test(part));
  return names
    .filter((name) => /\.(?:ya?ml|json)$/i.test(name) && isVisible(name))
    .sort()
    .map((name) => path.join(folder, name));
}
