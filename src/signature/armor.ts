import { decodeBase64 } from '../support/bytes.ts';
import { at, InputError } from '../support/errors.ts';
import { lineAt } from '../support/text.ts';

export interface ArmorBlock {
  readonly label: string;
  readonly bytes: Buffer<ArrayBuffer>;
}

const BEGIN = /-----BEGIN ([A-Z0-9 ]{1,60})-----/g;
const MARKER = /-----(?:BEGIN|END) /g;

/** True if `text` has the BEGIN line of a PEM or OpenPGP private key. */
export function holdsPrivateKey(text: string): boolean {
  return /-----BEGIN [A-Z0-9 ]{0,40}(?:PRIVATE|SECRET) KEY/.test(text);
}

export function privateKeyRefusal(): InputError {
  return new InputError('this is a private key; give the public key instead, and treat this one as exposed');
}

/**
 * Decodes every PEM or OpenPGP armor block in the text, ignoring indentation and any text between blocks. Throws an
 * InputError if the text holds a private key, or a block that is unterminated, empty, not base64, or disabled by a
 * leading colon. It does not check the OpenPGP checksum, or that a block's bytes match its label.
 */
export function readArmor(pasted: string): ArmorBlock[] {
  const text = pasted.replaceAll('\u00a0', ' ');
  if (holdsPrivateKey(text)) throw privateKeyRefusal();
  const blocks: ArmorBlock[] = [];
  for (const { 0: begin, 1: label = '', index } of text.matchAll(BEGIN)) {
    // Search only as far as the next marker of any kind, or many unterminated blocks would take quadratic time.
    MARKER.lastIndex = index + begin.length;
    const end = MARKER.exec(text)?.index ?? text.length;
    const fail = (cause: string): InputError => new InputError(`line ${lineAt(text, index)}: ${cause}`);
    if (!text.startsWith(`-----END ${label}-----`, end)) throw fail(`the ${label} block has no END line`);
    // GnuPG puts a colon before BEGIN in the revocation certificates that it stores, to prevent an accidental import.
    if (text[index - 1] === ':') throw fail('remove the colon before BEGIN to apply this block, or remove the block');
    const bytes = at(`the ${label} block`, () => decodeBody(text.slice(index + begin.length, end)));
    if (bytes.length === 0) throw fail(`the ${label} block is empty, or has lost its line breaks`);
    blocks.push({ label, bytes });
  }
  return blocks;
}

/** Decodes a block's base64, skipping header lines and the OpenPGP checksum. A literal `\n` is a line break. */
function decodeBody(body: string): Buffer<ArrayBuffer> {
  const words = body
    .replaceAll('\\n', '\n')
    .split('\n')
    .filter((line) => !line.includes(':'))
    .flatMap((line) => line.split(/\s+/));
  const isChecksum = (word: string): boolean => word.length === 5 && word.startsWith('=');
  return decodeBase64(words.filter((word) => !isChecksum(word)).join(''));
}
