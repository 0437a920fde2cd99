// Only a policy on disk may read the disk. A path in a ConfigMap policy can refer only to that ConfigMap's own files.
import { readFileSync, statSync } from 'node:fs';
import path from 'node:path';
import { holdsPrivateKey, privateKeyRefusal } from '../../signature/armor.ts';
import { decodeBase64 } from '../../support/bytes.ts';
import { at, InputError, isMissingFile } from '../../support/errors.ts';
import { getOrCreate } from '../../support/maps.ts';
import { didYouMean } from '../../support/suggest.ts';
import { quote } from '../../support/text.ts';
import type { PolicySource } from '../read/source.ts';

/** A key, certificate or trusted root that a policy refers to. The same file always gives the same object. */
export interface Material {
  readonly label: string;
  readonly bytes: Uint8Array;
}

type FieldValue = string | readonly string[] | undefined;

/** Finds the files behind a policy's `…Path` and `…Data` fields. */
export class Materials {
  readonly #source: PolicySource;
  readonly #byPath = new Map<string, Material>();
  readonly #byData = new Map<string, Material>();
  readonly #pathsByBaseName = new Map<string, Set<string>>();
  /** Every path on disk that was tried, with its content if it was there. */
  readonly diskReads = new Map<string, Uint8Array | undefined>();

  constructor(source: PolicySource) {
    this.#source = source;
  }

  /** Returns the contents of the fields `<stem>Path`, `<stem>Paths`, `<stem>Data` and `<stem>Datas` of `holder`. */
  collect(holder: object, stem: string): Material[] {
    const values = (field: string): readonly string[] => [(holder as Record<string, FieldValue>)[field] ?? []].flat();
    const each = (suffix: string, find: (value: string) => Material): Material[] =>
      [stem + suffix, `${stem}${suffix}s`].flatMap((field) => at(field, () => values(field).map(find)));
    return [...each('Path', (file) => this.file(file)), ...each('Data', (data) => this.#inline(data, `${stem}Data`))];
  }

  /**
   * Returns the file that a `…Path` field names, looking first for its base name among the policy's own files. A
   * ConfigMap policy stops there, so its paths cannot reach the disk. A policy on disk is trusted, and falls back to
   * the path as written, even outside its directory.
   *
   * Throws if the file is missing or unreadable, or if `written` is a pasted key instead of a path. The content is not
   * validated.
   */
  file(written: string): Material {
    return getOrCreate(this.#byPath, written, () => {
      if (holdsPrivateKey(written)) throw privateKeyRefusal();
      if (written.includes('-----BEGIN'))
        throw new InputError('this field takes a file name; paste keys into a …Data field');
      const label = path.posix.basename(written.replaceAll('\\', '/'));
      const { files, directory } = this.#source;
      const own = files.get(label) ?? (directory === undefined ? undefined : this.#read(path.join(directory, label)));
      if (own) getOrCreate(this.#pathsByBaseName, label, () => new Set()).add(written);
      const bytes = own ?? (directory === undefined ? undefined : this.#read(path.resolve(directory, written)));
      if (bytes) return { label, bytes };
      const elsewhere = directory === undefined ? '' : `, and ${quote(written)} does not exist`;
      throw new InputError(`the policy has no file ${quote(label)}${elsewhere}${didYouMean(label, files.keys())}`);
    });
  }

  get warnings(): string[] {
    return [...this.#pathsByBaseName]
      .map(([label, paths]) => [label, [...paths].filter((written) => written !== label)] as const)
      .filter(([, paths]) => paths.length > 1)
      .map(
        ([label, paths]) =>
          `${paths.map(quote).join(' and ')} have one base name, so all mean the file ${quote(label)}`,
      );
  }

  #inline(data: string, label: string): Material {
    const decode = (): Uint8Array => (data.includes('-----BEGIN') ? Buffer.from(data) : decodeBase64(data));
    return getOrCreate(this.#byData, data, () => ({ label: `in ${label}`, bytes: decode() }));
  }

  #read(file: string): Uint8Array | undefined {
    let bytes: Uint8Array | undefined;
    try {
      if (statSync(file).isFile()) bytes = readFileSync(file);
    } catch (error) {
      if (!isMissingFile(error)) throw error;
    }
    this.diskReads.set(file, bytes);
    return bytes;
  }
}
