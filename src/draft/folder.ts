// Writes a draft into its folder, and over nothing unless told to.
import { lstat, mkdir, readdir, readFile, realpath, rm, stat, writeFile } from 'node:fs/promises';
import path from 'node:path';
import { compilePolicy } from '../policy/compile/policy.ts';
import { readDirectory } from '../policy/read/disk.ts';
import type { PolicySource } from '../policy/read/source.ts';
import { InputError, isMissingFile, located } from '../support/errors.ts';
import { replaceFile } from '../support/files.ts';
import { listSome } from '../support/text.ts';

type Files = PolicySource['files'];

/** A policy has this or policy.yaml, and never both. So a draft takes its place. */
const JSON_POLICY = 'policy.json';
const FORCE = 'choose another folder, or give --force';

/** Throws unless the draft can go there. Call it first, so that a mistake does not cost the whole survey. */
export async function checkFolder(folder: string, force: boolean): Promise<void> {
  const existing = [...(await policyFilesIn(folder)).keys()];
  if (existing.length > 0 && !force) throw new InputError(`${folder} already holds ${listSome(existing)}; ${FORCE}`);
}

/**
 * Says whether the draft goes into the given policy's own folder, and which files there it must leave alone even under
 * `--force`: all of that folder's, and in any other the `inputs`, such as the files of `--key`.
 */
export async function placeAmongInputs(
  folder: string,
  given: PolicySource | undefined,
  inputs: readonly string[],
): Promise<{ isInPlace: boolean; untouchable: Files }> {
  const real = await realpath(folder).catch(() => undefined);
  const isHere = async (directory: string | undefined): Promise<boolean> =>
    real !== undefined && directory !== undefined && (await realpath(directory).catch(() => '')) === real;
  const isInPlace = await isHere(given?.directory);
  const policy = given && isInPlace ? await compilePolicy(given) : undefined;
  const nothing = new Uint8Array();
  const untouchable = new Map<string, Uint8Array>(
    (isInPlace ? await readdir(folder) : []).map((name) => [name, nothing]),
  );
  // A policy looks for `keys/ci.pub` at `ci.pub` first. So that name is among its paths, and is taken although no file has it.
  for (const file of [...inputs, ...(policy?.valid ? policy.diskPaths : [])])
    if (await isHere(path.dirname(file)))
      untouchable.set(path.basename(file), await readFile(file).catch(() => nothing));
  return { isInPlace, untouchable };
}

/** Returns the files that were there before and are still read as part of the policy. */
export async function writeFolder(folder: string, files: Files, force: boolean): Promise<string[]> {
  await checkFolder(folder, force);
  const leftOver = [...(await policyFilesIn(folder))].filter(([name]) => !files.has(name) && name !== JSON_POLICY);
  const policy = await compilePolicy({
    name: folder,
    files: new Map([...leftOver, ...files]),
    directory: path.resolve(folder),
  });
  if (!policy.valid)
    throw new InputError(`with the files that ${folder} already holds, the draft would be invalid: ${policy.problem}`);
  try {
    const changed = await changedFiles(folder, files, force);
    await mkdir(folder, { recursive: true });
    // The keys come first, so that a run which is cut off leaves no policy that names a missing file.
    for (const name of changed.sort((a, b) => Number(a.endsWith('.yaml')) - Number(b.endsWith('.yaml'))))
      await writeOne(path.join(folder, name), files.get(name) ?? new Uint8Array(), force);
    if (force) await rm(path.join(folder, JSON_POLICY), { force: true });
  } catch (error) {
    throw error instanceof InputError ? error : located(`cannot write ${folder}`, error);
  }
  return leftOver.map(([name]) => name);
}

async function policyFilesIn(folder: string): Promise<Files> {
  const found = await stat(folder).catch((error: unknown) => {
    if (!isMissingFile(error)) throw located(folder, error);
  });
  if (!found) return new Map();
  if (!found.isDirectory()) throw new InputError(`${folder} is not a folder`);
  return (await readDirectory(folder, folder)).files;
}

/** Returns the files that are not yet there as they should be. Without `force`, throws if one would be replaced. */
async function changedFiles(folder: string, files: Files, force: boolean): Promise<string[]> {
  const changed: string[] = [];
  for (const [name, bytes] of files) {
    const file = path.join(folder, name);
    const exists = await lstat(file).then(Boolean, () => false);
    const old = exists ? await readFile(file).catch(() => undefined) : undefined;
    if (old?.equals(bytes)) continue;
    if (exists && !force) throw new InputError(`${folder} already holds another ${name}; ${FORCE}`);
    changed.push(name);
  }
  return changed;
}

function writeOne(file: string, bytes: Uint8Array, force: boolean): Promise<void> {
  return force ? replaceFile(file, bytes) : writeFile(file, bytes, { flag: 'wx' });
}
