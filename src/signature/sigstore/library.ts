// Re-exports the individual checks of @sigstore/verify. Its Verifier can only run them all together, cannot read old
// log entries or several key types, and fails on material that a policy does not ask for. These paths are not the
// package's public interface, so its version is pinned and this is the only file that imports them.
export { verifySigningCertificateProfile } from '@sigstore/verify/dist/key/certificate.js';
export { verifySCTs } from '@sigstore/verify/dist/key/sct.js';
export type { SignatureContent, SigningKey } from '@sigstore/verify/dist/shared.types.js';
export { verifyCheckpoint } from '@sigstore/verify/dist/tlog/checkpoint.js';
export { verifyTLogBody } from '@sigstore/verify/dist/tlog/index.js';
export { rekorV1KeyToDER, verifyTLogKey } from '@sigstore/verify/dist/tlog/key.js';
export { verifyMerkleInclusion } from '@sigstore/verify/dist/tlog/merkle.js';
export { verifyTLogSET } from '@sigstore/verify/dist/tlog/set.js';
