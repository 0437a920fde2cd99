// Keeps a recording in a folder, in version 1 of its format. The folder is an OCI image layout: `index.json` names each
// manifest as REPOSITORY:TAG or REPOSITORY@DIGEST, and `blobs/` has every body. `recording.json` adds the answers that
// a layout has no place for, such as a tag that does not exist, a list of referrers, or a lookaside's file.
import { existsSync } from 'node:fs';
import { mkdir, readdir, readFile, rm, stat } from 'node:fs/promises';
import path from 'node:path';
import * as z from 'zod';
import { parseStrictJson } from '../parse/strict-json.ts';
import { dig } from '../parse/values.ts';
import { digestField } from '../policy/schema/settings.ts';
import { fields, validate } from '../policy/schema/validate.ts';
import { OCI_INDEX } from '../registry/manifest.ts';
import { at, InputError, isMissingFile, located } from '../support/errors.ts';
import { replaceFile } from '../support/files.ts';
import { LIMITS, PastLimitError } from '../support/limits.ts';
import { compareText, decodeText } from '../support/text.ts';
import { type Answer, digestOfBlobAt, Recording } from './recording.ts';

const VERSION = 1;
const ANSWERS_FILE = 'recording.json';
const INDEX_FILE = 'index.json';
const BLOBS = 'blobs/sha256';
const REF_NAME = 'org.opencontainers.image.ref.name';

const answersSchema = fields({
  version: z.literal(VERSION),
  answers: z.record(
    z.string(),
    fields({
      status: z.int(),
      digest: digestField.optional(),
      size: z.int().optional(),
      mediaType: z.string().optional(),
      next: z.string().optional(),
      hasSignatureApi: z.boolean().optional(),
    }),
  ),
});
const indexSchema = z.object({
  manifests: z.array(
    z.object({
      mediaType: z.string(),
      digest: digestField,
      size: z.int(),
      annotations: z.object({ [REF_NAME]: z.string() }),
    }),
  ),
});

export async function readRecording(folder: string): Promise<Recording> {
  if (!existsSync(path.join(folder, ANSWERS_FILE)))
    throw new InputError(`${folder} has no ${ANSWERS_FILE}, so it is not a recording; make one with --record`);
  const { answers } = await readJson(path.join(folder, ANSWERS_FILE), (document) => {
    const version = dig(document, 'version');
    if (typeof version === 'number' && version > VERSION)
      throw new InputError(`it has version ${version}, and this Countersign reads up to ${VERSION}; upgrade it`);
    return validate(answersSchema, document);
  });
  const { manifests } = await readJson(path.join(folder, INDEX_FILE), (document) => validate(indexSchema, document));
  const all = new Map<string, Answer>(Object.entries(answers));
  for (const { annotations, ...descriptor } of manifests)
    all.set(addressOfManifest(annotations[REF_NAME]), { status: 200, ...descriptor });
  return new Recording(all, (digest) => readBlob(folder, digest));
}

/** Throws unless a recording may be written into the folder: it is new, is empty, or holds a recording. */
export async function expectRoomForRecording(folder: string): Promise<void> {
  const names = await readdir(folder).catch((error: unknown): string[] => {
    if (existsSync(folder)) throw located(folder, error);
    return [];
  });
  if (names.includes(ANSWERS_FILE)) await readRecording(folder);
  else if (names.some((name) => !name.startsWith('.')))
    throw new InputError(`${folder} holds files and is not a recording; name a folder of its own`);
}

/**
 * Saves the recording in place of the one in the folder, and returns its size in bytes. With `keepsOld`, old answers
 * that have no new one stay. The same answers always give the same files, so git sees only what has changed.
 */
export async function writeRecording(folder: string, recording: Recording, { keepsOld = false } = {}): Promise<number> {
  const old = keepsOld && existsSync(path.join(folder, ANSWERS_FILE)) ? await readRecording(folder) : new Recording();
  const answers = [...new Map([...old.answers, ...recording.answers])].sort(([a], [b]) => compareText(a, b));
  const manifests = answers.flatMap(([address, { status, mediaType = '', digest, size }]) => {
    const name = status === 200 ? nameOfManifest(address) : undefined;
    return name === undefined ? [] : { mediaType, digest, size, annotations: { [REF_NAME]: name } };
  });
  const others = answers.filter(([address, answer]) => !isHeldByLayout(address, answer));

  await mkdir(path.join(folder, BLOBS), { recursive: true });
  for (const [digest, body] of recording.newBodies) await replaceFile(blobPath(folder, digest), body);
  // Without this, git on Windows would change the line endings of a blob, and so its digest.
  await replaceFile(path.join(folder, 'blobs/.gitattributes'), '* binary linguist-generated\n');
  await writeJson(path.join(folder, 'oci-layout'), { imageLayoutVersion: '1.0.0' });
  await writeJson(path.join(folder, INDEX_FILE), { schemaVersion: 2, mediaType: OCI_INDEX, manifests });
  await writeJson(path.join(folder, ANSWERS_FILE), { version: VERSION, answers: Object.fromEntries(others) });

  const sizes = new Map(answers.map(([, { digest, size = 0 }]) => [digest, size]));
  for (const name of await readdir(path.join(folder, BLOBS))) {
    const isStale = !keepsOld && /^[0-9a-f]{64}$/.test(name) && !sizes.has(`sha256:${name}`);
    if (isStale) await rm(path.join(folder, BLOBS, name));
  }
  return [...sizes.values()].reduce((sum, size) => sum + size, 0);
}

function isHeldByLayout(address: string, { status, digest }: Answer): boolean {
  return (
    status === 200 &&
    (nameOfManifest(address) !== undefined || digestOfBlobAt(address) === digest) &&
    digest !== undefined
  );
}

/** Turns `host/v2/path/manifests/1.0` into `host/path:1.0`. Returns undefined for any other address. */
function nameOfManifest(address: string): string | undefined {
  const [, host, repository = '', version = ''] = /^([^/ ]+)\/v2\/(.+)\/manifests\/([^/?]+)$/.exec(address) ?? [];
  return host === undefined ? undefined : `${host}/${repository}${version.includes(':') ? '@' : ':'}${version}`;
}

function addressOfManifest(name: string): string {
  return name.replace(/^([^/]+)\/([^:@]+)[:@]/, '$1/v2/$2/manifests/');
}

function blobPath(folder: string, digest: string): string {
  return path.join(folder, BLOBS, digest.slice('sha256:'.length));
}

async function readBlob(folder: string, digest: string): Promise<Buffer | undefined> {
  const file = blobPath(folder, digest);
  try {
    const stats = await stat(file);
    if (stats.size > LIMITS.blobBytes) throw new PastLimitError('blobBytes', file);
    return stats.isFile() ? await readFile(file) : undefined;
  } catch (error) {
    if (isMissingFile(error)) return undefined;
    throw error;
  }
}

async function readJson<T>(file: string, read: (document: unknown) => T): Promise<T> {
  const bytes = await readFile(file).catch((error: unknown) => {
    throw located(file, error);
  });
  return at(file, () => read(parseStrictJson(decodeText(bytes))));
}

function writeJson(file: string, document: unknown): Promise<void> {
  return replaceFile(file, `${JSON.stringify(document, null, 2)}\n`);
}
