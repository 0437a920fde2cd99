import { readdir, readFile, stat } from 'node:fs/promises';
import path from 'node:path';
import { buffer } from 'node:stream/consumers';
import { imageUses, podSpecPath } from '../image/workload.ts';
import { kubernetesObjects } from '../parse/manifests.ts';
import { dig, digString, type JsonObject } from '../parse/values.ts';
import { at, InputError, located } from '../support/errors.ts';
import { decodeText, printable, quote } from '../support/text.ts';
import { warn } from './output.ts';

export interface ManifestImage {
  readonly image: string;
  readonly namespace?: string | undefined;
  /** Such as `Deployment/web, container "app"`. */
  readonly usedBy?: string;
}

/** The images in manifest files, in folders of them, or on standard input. */
export async function readManifestImages(paths: readonly string[]): Promise<ManifestImage[]> {
  const images: ManifestImage[] = [];
  for (const given of paths) {
    let objectCount = 0;
    for (const [name, bytes] of await readAll(given)) {
      const objects = at(name, () => kubernetesObjects(decodeText(bytes))).filter(
        ({ kind }) => typeof kind === 'string',
      );
      objectCount += objects.length;
      images.push(...objects.flatMap((object) => at(name, () => imagesOf(object))));
    }
    // An empty pipe usually means that the command before it failed, which must not read as "all allowed".
    if (objectCount === 0)
      throw new InputError(`${given === '-' ? 'standard input' : given} holds no Kubernetes object`);
  }
  return images;
}

async function readAll(given: string): Promise<(readonly [string, Buffer])[]> {
  if (given === '-') return [['standard input', await buffer(process.stdin)]];
  try {
    const files = (await stat(given)).isDirectory() ? await manifestsIn(given) : [given];
    const contents = [];
    for (const file of files) contents.push([file, await readFile(file)] as const);
    return contents;
  } catch (error) {
    throw located(given, error);
  }
}

async function manifestsIn(folder: string): Promise<string[]> {
  const names = await readdir(folder, { recursive: true });
  const isVisible = (name: string): boolean => !name.split(path.sep).some((part) => part.startsWith('.'));
  return names
    .filter((name) => /\.(?:ya?ml|json)$/i.test(name) && isVisible(name))
    .sort()
    .map((name) => path.join(folder, name));
}

function imagesOf(object: JsonObject): ManifestImage[] {
  const kind = String(object.kind);
  const title = printable(
    `${kind}/${digString(object, 'metadata', 'name') ?? digString(object, 'metadata', 'generateName') ?? ''}`,
  );
  const apiVersion = digString(object, 'apiVersion');
  if (apiVersion === undefined) throw new InputError(`${title} has no apiVersion`);
  const specPath = podSpecPath(apiVersion.replace(/\/?[^/]*$/, ''), kind);
  if (!specPath) {
    if (!JSON.stringify(object.spec ?? null).includes('"containers":[')) return [];
    const problem = `${title} has containers, but ${quote(`${apiVersion} ${kind}`)} is not a kind that Countersign reads`;
    // A custom resource has a dot in its group. Anything else is a slip, and must not read as "all allowed".
    if (!apiVersion.includes('.')) throw new InputError(problem);
    warn(problem);
    return [];
  }
  const spec = dig(object, ...specPath);
  const namespace = digString(object, 'metadata', 'namespace');
  if (dig(spec, 'containers') === undefined)
    throw new InputError(`${title} has no ${[...specPath, 'containers'].join('.')}`);
  return at(title, () => imageUses(spec, kind !== 'Pod')).map(({ role, name, image }) => ({
    image,
    namespace,
    usedBy: `${title}, ${role} ${quote(name)}`,
  }));
}
