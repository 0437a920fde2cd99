// Names the OpenPGP algorithms that cannot be verified here, so that a refusal does not call such a packet damaged.

/** The post-quantum signature algorithms, by their OpenPGP numbers. */
const POST_QUANTUM = new Map([
  [30, 'ML-DSA-65+Ed25519'],
  [31, 'ML-DSA-87+Ed448'],
  [32, 'SLH-DSA-SHAKE-128s'],
  [33, 'SLH-DSA-SHAKE-128f'],
  [34, 'SLH-DSA-SHAKE-256s'],
]);
/** RSA (three numbers), DSA, ECDSA, legacy EdDSA, Ed25519 and Ed448. */
const SUPPORTED = [1, 2, 3, 17, 19, 22, 27, 28];
/** Where the algorithm stands in the body of a packet of version 4, 5 or 6. */
const OFFSET = { key: 5, signature: 2 };

/**
 * Such as `the post-quantum algorithm ML-DSA-87+Ed448, which is not supported`. Undefined if the packet's algorithm is
 * not the reason why it cannot be read.
 */
export function describeUnsupportedAlgorithm(kind: keyof typeof OFFSET, body: Uint8Array): string | undefined {
  const number = body[OFFSET[kind]];
  if (![4, 5, 6].includes(body[0] ?? 0) || number === undefined || SUPPORTED.includes(number)) return undefined;
  const name = POST_QUANTUM.get(number);
  return `${name ? `the post-quantum algorithm ${name}` : `the algorithm number ${number}`}, which is not supported`;
}
