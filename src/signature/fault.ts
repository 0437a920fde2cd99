import { ASN1Obj } from '@sigstore/core';
import { aboutName, type Denial, deny } from '../image/verdict.ts';
import { InputError, isLoadFailure, messageOf, systemCodeOf } from '../support/errors.ts';

/** Thrown to reject one signature, with the denial to report. The image's other signatures are still checked. */
export class SignatureFault extends Error {
  override name = 'SignatureFault';
  readonly denial: Denial;

  constructor(...denial: Parameters<typeof deny>) {
    super(denial[2]);
    this.denial = deny(...denial);
  }
}

/** A rejection that depends on the image's name. The same signature may be accepted under another tag, or by digest. */
export class NameFault extends SignatureFault {
  override readonly denial: Denial;

  constructor(...denial: Parameters<typeof deny>) {
    super(...denial);
    this.denial = aboutName(deny(...denial));
  }
}

/** Returns the fault for a signature that cannot be parsed. */
export function malformed(reason: string): SignatureFault {
  return new SignatureFault('bad-signature', 'format', reason);
}

/** Returns the fault for a signer that the policy does not trust. */
export function untrusted(reason: string): SignatureFault {
  return new SignatureFault('untrusted-signer', 'signer', reason);
}

/** Returns the fault for a signature, chain or proof that fails verification. */
export function unverifiable(reason: string): SignatureFault {
  return new SignatureFault('bad-signature', 'cryptography', reason);
}

/** Returns the fault for signed content that is invalid. */
export function badPayload(reason: string): SignatureFault {
  return new SignatureFault('bad-signature', 'payload', reason);
}

/** Thrown for a well-formed object that is not the kind being searched for. The message says what it is instead. */
export class OtherKind extends Error {
  override name = 'OtherKind';
}

/**
 * ASN1ParseError and ASN1TypeError. @sigstore/core does not export these classes, so each is taken from a sample error.
 */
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
 * True if malformed input caused the error. Only those errors may become a denial. Any other, such as a failed import
 * or a TypeError, is an internal error and must be rethrown.
 */
export function isDamage(error: unknown): boolean {
  if (error instanceof InputError || error instanceof SignatureFault) return !isLoadFailure(error);
  // OpenSSL, and the ASN.1 reader of @sigstore/core, parse lazily. So their errors can come from any use of a
  // certificate.
  if (/^ERR_(?:OSSL|CRYPTO)_/.test(systemCodeOf(error) ?? '')) return true;
  return error instanceof Error && ASN1_ERRORS.has(error.constructor);
}

/** Returns the error's message if `isDamage` is true for it. Otherwise rethrows the error. */
export function describeDamage(error: unknown): string {
  if (!isDamage(error)) throw error;
  return messageOf(error);
}

/**
 * Runs a library's parser on untrusted bytes, and rethrows any error but a load failure as an InputError. Parsers throw
 * all sorts of errors on malformed input, TypeErrors included. Keep our own code out of `parse`, or its bugs would be
 * reported as bad signatures.
 */
export function parseWithLibrary<T>(parse: () => T): T {
  // The DER reader of @sigstore/core throws and catches an error for most strings in a sound certificate. Recording
  // their stacks would take as long as the parsing.
  const { stackTraceLimit } = Error;
  Error.stackTraceLimit = 0;
  try {
    return parse();
  } catch (error) {
    throw isLoadFailure(error) ? error : new InputError(messageOf(error), { cause: error });
  } finally {
    Error.stackTraceLimit = stackTraceLimit;
  }
}
