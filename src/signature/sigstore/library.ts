/*
 * The steps of @sigstore/verify, taken one by one. Its Verifier runs them all or nothing: it cannot read old log
 * entries or several key types, and it fails on material that a policy does not ask for. These paths are not its
 * public interface, so the version is pinned and this is the only file that names them.
 */
export { verifyCertificateChain, verifySigningCertificateProfile } from '@sigstore/verify/dist/key/certificate.js';
export { verifySCTs } from '@sigstore/verify/dist/key/sct.js';
export type { SignatureContent, SigningKey } from '@sigstore/verify/dist/shared.types.js';
export { getTSATimestamp } from '@sigstore/verify/dist/timestamp/index.js';
export { verifyTLogBody, verifyTLogInclusion } from '@sigstore/verify/dist/tlog/index.js';
export { rekorV1KeyToDER, verifyTLogKey } from '@sigstore/verify/dist/tlog/key.js';
