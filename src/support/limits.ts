import { InputError } from './errors.ts';

const KiB = 1024;
const MiB = 1024 * KiB;

/** The limits on untrusted input, each set above what legitimate use needs. docs/limits.md lists them. */
export const LIMITS = {
  reviewBytes: 8 * MiB,
  imagesPerPod: 256,
  pullSecretsPerPod: 64,
  documentDepth: 64,
  documentValues: 1_000_000,
  expandedBytes: 64 * MiB,
  manifestBytes: 4 * MiB,
  manifestValues: 50_000,
  statementValues: 3_000_000,
  statementShapes: 250_000,
  signatureBytes: 4 * MiB,
  blobBytes: 64 * MiB,
  revocationListBytes: 16 * MiB,
  derBytes: 256 * KiB,
  decompressedBytes: 4 * MiB,
  lookasideSignatures: 128,
  signaturesPerImage: 500,
  referrersPerImage: 500,
  listedReferrers: 10_000,
  referrerPages: 50,
  indexWidth: 256,
  indexDepth: 4,
  redirects: 8,
  requestsPerHost: 64,
  queuedRequestsPerHost: 8192,
  bufferedBytes: 192 * MiB,
  bufferedBytesPerNamespace: 72 * MiB,
  workingBytes: 160 * MiB,
  workingBytesPerNamespace: 64 * MiB,
  waitingReviewBytes: 128 * MiB,
  waitingReviewBytesPerNamespace: 48 * MiB,
  guaranteedBytes: 2 * MiB,
  abandonedSeconds: 30,
  queuedVerifications: 8192,
  queuedVerificationsPerRegistry: 4096,
  queuedVerificationsPerNamespace: 1024,
  queuedTasks: 16_384,
  checksPerImage: 4096,
  requirementsPerScope: 64,
  requirementDepth: 4,
  policiesPerNamespace: 32,
  policyBytesPerNamespace: 48 * MiB,
  namespacePolicyTokens: 400_000,
  patternLength: 1024,
  expressionLength: 8 * KiB,
  expressionCost: 5_000_000,
} as const;

export type LimitName = keyof typeof LIMITS;

export function describeLimit(name: LimitName): string {
  const value = LIMITS[name];
  return `the limit ${name} (${name.includes('Bytes') ? `${value / MiB} MiB` : value})`;
}

export class PastLimitError extends InputError {
  readonly limit: LimitName;

  constructor(limit: LimitName, what: string) {
    super(`${what} is past ${describeLimit(limit)}`);
    this.limit = limit;
  }
}
