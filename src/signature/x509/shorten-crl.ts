// A CRL can have hundreds of thousands of entries, and parsing them all takes half a gigabyte. This module drops the
// entries of other certificates before the CRL is parsed.
import { encodeDer, encodedMembers, valueIn } from './der.ts';

const SEQUENCE = 0x30;
/** How many fields a CertificateList and a TBSCertList can have (RFC 5280, 5.1). */
const MAX_LIST_FIELDS = 3;
const MAX_TBS_FIELDS = 7;

/**
 * Returns a copy of a CRL with only the entry for `serialNumber`, if it has one, and every other field unchanged.
 * Verify the signature over `signedBytes`, the original TBSCertList, and not over the copy. Throws if the DER is not
 * shaped like a CRL.
 */
export function shortenCrl(list: Buffer, serialNumber: Buffer): { shortList: Buffer; signedBytes: Buffer } {
  const { signedBytes, fields, algorithmAndSignature } = fieldsOfCrl(list);
  // revokedCertificates is the third SEQUENCE, after the signature algorithm and the issuer.
  const entries = fields.filter((field) => field[0] === SEQUENCE)[2];
  const shortFields = fields.map((field) => (field === entries ? onlyEntryOf(serialNumber, entries) : field));
  return { shortList: encodeDer(SEQUENCE, encodeDer(SEQUENCE, ...shortFields), ...algorithmAndSignature), signedBytes };
}

/** Splits a CRL into its TBSCertList, the fields of that, and the rest, all still encoded. It reads no entry. */
export function fieldsOfCrl(list: Buffer): { signedBytes: Buffer; fields: Buffer[]; algorithmAndSignature: Buffer[] } {
  const [signedBytes, ...algorithmAndSignature] = list[0] === SEQUENCE ? boundedMembers(list, MAX_LIST_FIELDS) : [];
  if (!signedBytes) throw new Error('it is not a revocation list');
  return { signedBytes, fields: boundedMembers(signedBytes, MAX_TBS_FIELDS), algorithmAndSignature };
}

function onlyEntryOf(serialNumber: Buffer, entries: Buffer): Buffer {
  for (const entry of encodedMembers(entries)) {
    const [serial] = encodedMembers(entry);
    if (!serial) throw new Error('an entry has no serial number');
    if (valueIn(serial).equals(serialNumber)) return encodeDer(SEQUENCE, entry);
  }
  return encodeDer(SEQUENCE);
}

function boundedMembers(sequence: Buffer, max: number): Buffer[] {
  const members: Buffer[] = [];
  for (const each of encodedMembers(sequence)) {
    if (members.push(each) > max) throw new Error('it has more fields than a revocation list');
  }
  return members;
}
