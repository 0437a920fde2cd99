import { ASN1Obj, RFC3161Timestamp } from '@sigstore/core';
import { asBuffer } from '../../support/bytes.ts';

const GENERALIZED_TIME = /^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\.\d+)?Z$/;
const RSA_PKCS1 = /^1\.2\.840\.113549\.1\.1\.(1|11|12|13)$/;

/** An RFC 3161 response. The library still does the verifying, but misreads two fields as authorities write them. */
export class Timestamp extends RFC3161Timestamp {
  constructor(der: Buffer) {
    super(ASN1Obj.parseBuffer(asBuffer(der)));
  }

  /** The library reads a fraction of exactly three digits. DER drops trailing zeros, and some clocks give six. */
  override get signingTime(): Date {
    const genTime = this.tstInfo.root.subs[4];
    const written = genTime?.tag.isGeneralizedTime() ? genTime.value.toString('latin1') : '';
    const time = GENERALIZED_TIME.test(written) && new Date(written.replace(GENERALIZED_TIME, '$1-$2-$3T$4:$5:$6$7Z'));
    if (!time || Number.isNaN(time.getTime())) throw new Error('the timestamp has no valid time');
    return time;
  }

  /** The hash under the signature. The library takes it to be SHA-256 for every RSA key. */
  override get signatureAlgorithm(): string {
    const signedData = this.root.subs[1]?.subs[1]?.subs[0];
    const signerInfo = signedData?.subs.at(-1)?.subs[0];
    const algorithm = signerInfo?.subs[4]?.subs[0]?.toOID() ?? '';
    return RSA_PKCS1.test(algorithm) ? this.signerDigestAlgorithm : super.signatureAlgorithm;
  }
}
