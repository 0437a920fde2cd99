import { type Denial, deny } from '../image/verdict.ts';

/** Why one signature does not count. It never spoils another. */
export class SignatureFault extends Error {
  override name = 'SignatureFault';
  readonly denial: Denial;

  constructor(...denial: Parameters<typeof deny>) {
    super(denial[2]);
    this.denial = deny(...denial);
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
