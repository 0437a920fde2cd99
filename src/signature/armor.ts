import { decodeBase64 } from '../support/bytes.ts';
import { at, InputError } from '../support/errors.ts';
import { lineAt } from '../support/text.ts';

export interface ArmorBlock {
  readonly label: string;
  readonly bytes: Buffer<ArrayBuffer>;
}

const BEGIN = /-----BEGIN ([A-Z0-9 ]{1,60})-----/g;
const MARKER = /-----(?:BEGIN|END) /g;

export function holdsPrivateKey(text: string): boolean {
  return /-----BEGIN [A-Z0-9 ]{0,40}(?:PRIVATE|SECRET) KEY/.test(text);
}

export function privateKeyRefusal(): InputError {
  return new InputError('this is a private key; give the public key instead, and treat this one as exposed');
}

/** Every PEM or OpenPGP armor block in `text`, whatever stands between them and however they are indented. */
export function readArmor(pasted: string): ArmorBlock[] {
  const text = pasted.replaceAll('\u00a0', ' ');
  if (holdsPrivateKey(text)) throw privateKeyRefusal();
  const blocks: ArmorBlock[] = [];
  for (const { 0: begin, 1: label = '', index } of text.matchAll(BEGIN)) {
    // Stopping at the next marker of any kind keeps this linear.
    MARKER.lastIndex = index + begin.length;
    const end = MARKER.exec(text)?.index ?? text.length;
    const fail = (cause: string): InputError => new InputError(`line ${lineAt(text, index)}: ${cause}`);
    if (!text.startsWith(`-----END ${label}-----`, end)) throw fail(`the ${label} block has no END line`);
    // GnuPG disarms the revocation certificates that it stores with this colon.
    if (text[index - 1] === ':') throw fail('remove the colon before BEGIN to apply this block, or remove the block');
    const bytes = at(`the ${label} block`, () => decodeBody(text.slice(index + begin.length, end)));
    if (bytes.length === 0) throw fail(`the ${label} block is empty, or has lost its line breaks`);
    blocks.push({ label, bytes });
  }
  return blocks;
}

function decodeBody(body: string): Buffer<ArrayBuffer> {
  const words = body
    .replaceAll('\\n', '\n')
    .split('\n')
    .filter((line) => !line.includes(':'))
    .flatMap((line) => line.split(/\s+/));
  const isChecksum = (word: string): boolean => word.length === 5 && word.startsWith('=');
  return decodeBase64(words.filter((word) => !isChecksum(word)).join(''));
}
