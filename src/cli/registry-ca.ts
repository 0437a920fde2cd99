import { X509Certificate } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { pemBlocks } from '../convert/keys.ts';
import { located } from '../support/errors.ts';
import { decodeText } from '../support/text.ts';

/** Returns the file's certificates, re-encoded as PEM so that nothing else in the file reaches the output. */
export async function readRegistryCa(file: string): Promise<string> {
  try {
    const blocks = pemBlocks(decodeText(await readFile(file)));
    return blocks.map((block) => new X509Certificate(block).toString()).join('');
  } catch (error) {
    throw located(`--registry-ca ${file}`, error);
  }
}
