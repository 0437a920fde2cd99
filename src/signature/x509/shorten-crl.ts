// A revocation list can have hundreds of thousands of entries, and parsing them all takes half a gigabyte. This drops the
// entries of other certificates first. It keeps the wanted entry and every other field as they are.
import { encodeDer, encodedMembers, valueIn } from './der.ts';

const SEQUENCE = 0x30;
const MOST_PARTS = 3;
const MOST_FIELDS = 7;

/** The short list's signature is still that of `signedBytes`, which are the whole list's. */
export function shortenCrl(list: Buffer, serialNumber: Buffer): { shortList: Buffer; signedBytes: Buffer } {
  const [signedBytes, ...algorithmAndSignature] = fewMembers(list, MOST_PARTS);
  if (list[0] !== SEQUENCE || !signedBytes) throw new Error('it is not a revocation list');
  const fields = fewMembers(signedBytes, MOST_FIELDS);
  // The algorithm and the issuer are the two sequences before it.
  const entries = fields.filter((field) => field[0] === SEQUENCE)[2];
  const shortFields = fields.map((field) => (field === entries ? onlyEntryOf(serialNumber, entries) : field));
  return { shortList: encodeDer(SEQUENCE, encodeDer(SEQUENCE, ...shortFields), ...algorithmAndSignature), signedBytes };
}

function onlyEntryOf(serialNumber: Buffer, entries: Buffer): Buffer {
  for (const entry of encodedMembers(entries)) {
    const [serial] = encodedMembers(entry);
    if (!serial) throw new Error('an entry has no serial number');
    if (valueIn(serial).equals(serialNumber)) return encodeDer(SEQUENCE, entry);
  }
  return encodeDer(SEQUENCE);
}

function fewMembers(sequence: Buffer, most: number): Buffer[] {
  const members: Buffer[] = [];
  for (const each of encodedMembers(sequence)) {
    if (members.push(each) > most) throw new Error('it has more fields than a revocation list');
  }
  return members;
}
