import { ASN1Obj } from '@sigstore/core';
import { aboutName, type Denial, deny } from '../image/verdict.ts';
import { InputError, isLoadFailure, messageOf, systemCodeOf } from '../support/errors.ts';

/** Why one signature does not count. It never spoils another. */
export class SignatureFault extends Error {
  override name = 'SignatureFault';
  readonly denial: Denial;

  constructor(...denial: Parameters<typeof deny>) {
    super(denial[2]);
    this.denial = deny(...denial);
  }
}

/** A fault in how the image is written. The same signature may count under another tag, or by digest. */
export class NameFault extends SignatureFault {
  override readonly denial: Denial;

  constructor(...denial: Parameters<typeof deny>) {
    super(...denial);
    this.denial = aboutName(deny(...denial));
  }
}

export function malformed(reason: string): SignatureFault {
  return new SignatureFault('bad-signature', 'format', reason);
}

export function untrusted(reason: string): SignatureFault {
  return new SignatureFault('untrusted-signer', 'signer', reason);
}

export function unverifiable(reason: string): SignatureFault {
  return new SignatureFault('bad-signature', 'cryptography', reason);
}

export function badPayload(reason: string): SignatureFault {
  return new SignatureFault('bad-signature', 'payload', reason);
}

/** Well formed, and not the kind of thing that was looked for. The message says what it is. */
export class OtherKind extends Error {
  override name = 'OtherKind';
}

/** ASN1ParseError and ASN1TypeError. @sigstore/core does not export these classes, so each is taken from a sample error. */
const ASN1_ERRORS = new Set([
  classThrownBy(() => ASN1Obj.parseBuffer(Buffer.from('05000000', 'hex'))), // A NULL with trailing bytes.
  classThrownBy(() => ASN1Obj.parseBuffer(Buffer.from('0500', 'hex')).toOID()), // A NULL read as an OID.
]);

function classThrownBy(fail: () => unknown): unknown {
  try {
    fail();
  } catch (error) {
    return (error as Error).constructor;
  }
  return undefined;
}

/**
 * Whether an error was caused by a damaged signature. Only such an error may become a denial. Any other, such as a failed
 * import or a TypeError, is a fault of our own and must be thrown on.
 */
export function isDamage(error: unknown): boolean {
  if (error instanceof InputError || error instanceof SignatureFault) return !isLoadFailure(error);
  // OpenSSL, and the ASN.1 reader of @sigstore/core, parse lazily. So their errors can come from any use of a certificate.
  if (/^ERR_(?:OSSL|CRYPTO)_/.test(systemCodeOf(error) ?? '')) return true;
  return error instanceof Error && ASN1_ERRORS.has(error.constructor);
}

/** The text of an error that damage caused. It throws any other error on. */
export function describeDamage(error: unknown): string {
  if (!isDamage(error)) throw error;
  return messageOf(error);
}

/**
 * Hands untrusted bytes to a library. Parsers throw whatever they like at damaged input, TypeErrors included, so all that
 * `parse` throws counts as damage. Keep our own code out of it.
 */
export function parseWithLibrary<T>(parse: () => T): T {
  try {
    return parse();
  } catch (error) {
    throw isLoadFailure(error) ? error : new InputError(messageOf(error), { cause: error });
  }
}
