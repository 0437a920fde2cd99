import { readdir, readFile, stat } from 'node:fs/promises';
import path from 'node:path';
import { buffer } from 'node:stream/consumers';
import { eachKubernetesObject, kubernetesObjects } from '../parse/manifests.ts';
import type { JsonObject } from '../parse/values.ts';
import { at, InputError, located } from '../support/errors.ts';
import { decodeText } from '../support/text.ts';
import { imagesOf, type ManifestImage } from './images.ts';

/** Returns the images in manifest files, in folders of them, or on standard input (`-`). */
export async function readManifestImages(
  paths: readonly string[],
  warn: (message: string) => void,
): Promise<ManifestImage[]> {
  const images: ManifestImage[] = [];
  for (const given of paths) {
    let objectCount = 0;
    for (const [name, bytes] of await readAll(given)) {
      at(name, () => {
        for (const object of eachKubernetesObject(decodeText(bytes), mayRepeat)) {
          objectCount += Number(typeof object.kind === 'string');
          for (const image of imagesOf(object, warn)) images.push(image);
        }
      });
    }
    // Empty input usually means that the previous command in a pipeline failed. Throw, so that having no images to
    // verify is not reported as "all allowed".
    if (objectCount === 0)
      throw new InputError(`${given === '-' ? 'standard input' : given} holds no Kubernetes object`);
  }
  return images;
}

/**
 * Returns the objects in manifest files, in folders of them, or on standard input (`-`). Throws on any duplicate key,
 * because it is unknown which value the cluster would use.
 */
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

/**
 * True if a duplicate YAML key can be tolerated. Many charts render a label twice, and Helm installs them. False if the
 * duplicate could hide an image, or change the object's type or namespace.
 */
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
  // kubectl applies hidden files too, so skip only `.git`, macOS's `._*` files, and the `..*` entries that duplicate
  // the files of a mounted ConfigMap.
  const isVisible = (name: string): boolean => !name.split(path.sep).some((part) => /^\.(?:git$|[._])/.test(part));
  return names
    .filter((name) => /\.(?:ya?ml|json)$/i.test(name) && isVisible(name))
    .sort()
    .map((name) => path.join(folder, name));
}
