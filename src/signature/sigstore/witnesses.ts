// Verifies a signature's witnesses: the transparency log entries and RFC 3161 timestamps that prove when it existed.
import { createHash } from 'node:crypto';
import type { TransparencyLogEntry } from '@sigstore/bundle';
import * as sigstore from './library.ts';
import { parseBoundedJson } from '../../parse/bounded-json.ts';
import { dig, digString } from '../../parse/values.ts';
import { sha256 } from '../../support/bytes.ts';
import { InputError } from '../../support/errors.ts';
import { checkTimeSlice } from '../../support/time-slice.ts';
import { describeDamage, parseWithLibrary } from '../fault.ts';
import { isOver, readTimestamp, timestampChain } from '../x509/timestamp.ts';
import type { Envelope } from './envelope.ts';
import { covers, type Instance } from './trusted-root.ts';

/** The outcome of verifying a signature's log entries and timestamps. Any that fail to verify are ignored. */
export interface Witnessed {
  /** The times that trusted logs and timestamp authorities signed. */
  readonly times: readonly Date[];
  /** Set if no transparency log entry verified. It says that the signature has none, or why the last one failed. */
  readonly logProblem?: string | undefined;
  /** Set if no timestamp verified. It says that the signature has none, or why the last one failed. */
  readonly stampProblem?: string | undefined;
  /** `stampProblem` and `logProblem` joined. Each is left out if the signature has no timestamp, or no log entry. */
  readonly timeProblem?: string | undefined;
}

/** One signature of an envelope, and the key or certificate that it verified under. */
export interface Attributed {
  readonly envelope: Envelope;
  readonly signature: Buffer;
  /** The signer's public key or certificate, in each form in which a transparency log entry may record it. */
  readonly signingKeys: readonly sigstore.SigningKey[];
}

const DIGEST_BY_LENGTH = new Map([
  [32, 'sha256'],
  [48, 'sha384'],
  [64, 'sha512'],
]);

/**
 * Verifies each timestamp and log entry of a signature against the authorities and logs of one Sigstore installation. A
 * failure is reported in the result, and only an internal error is thrown. The caller decides whether a timestamp or
 * log entry is required, and must already have verified the signature itself.
 */
export function findWitnesses(attributed: Attributed, instance: Instance): Witnessed {
  const { timestamps, logEntries } = attributed.envelope;
  const stamps = verifyEach(timestamps, 'timestamp', (der) => [verifyTimestamp(der, attributed, instance)]);
  const logged = verifyEach(logEntries, 'transparency log entry', (entry) =>
    verifyLogEntry(entry, attributed, instance, stamps.times),
  );
  const faults = [timestamps.length > 0 && stamps.problem, logEntries.length > 0 && logged.problem].filter(Boolean);
  return {
    times: [...stamps.times, ...logged.times],
    logProblem: logged.problem,
    stampProblem: stamps.problem,
    timeProblem: faults.join(', and ') || undefined,
  };
}

/** Verifies each timestamp or log entry, and returns the times of those that pass. Sets `problem` if none passes. */
function verifyEach<T>(
  items: readonly T[],
  noun: string,
  verify: (item: T) => Date[],
): { times: Date[]; problem: string | undefined } {
  const verified: Date[][] = [];
  let problem = `it has no ${noun}`;
  for (const item of items) {
    checkTimeSlice();
    try {
      verified.push(verify(item));
    } catch (error) {
      problem = `its ${noun} does not verify (${describeDamage(error)})`;
    }
  }
  return { times: verified.flat(), problem: verified.length > 0 ? undefined : problem };
}

/**
 * Returns the timestamp's time. Throws unless it is over this signature, by an authority that is trusted at that time.
 */
function verifyTimestamp(der: Buffer, { envelope, signature }: Attributed, { timestampAuthorities }: Instance): Date {
  const timestamp = readTimestamp(der);
  // For an attestation under the .att tag, cosign may have timestamped the whole envelope instead of the signature.
  const holdsSignature = (): boolean => envelope.blob.includes(signature.toString('base64'));
  if (!isOver(timestamp, signature) && !(holdsSignature() && isOver(timestamp, envelope.blob)))
    throw new InputError('it was made over something other than this signature');
  const signers = timestampAuthorities.filter((authority) => timestampChain(timestamp, authority));
  if (signers.length === 0) throw new InputError('no timestamp authority of the trusted root made it');
  if (signers.some(({ validFor }) => covers(validFor, timestamp.time))) return timestamp.time;
  throw new InputError(`the trusted root does not trust its authority at ${timestamp.time.toISOString()}`);
}

/**
 * Throws unless the transparency log entry is from a log that was trusted at the time, its inclusion promise and proof
 * verify (it needs at least one), and its body records this signature and signer. Returns the entry's integratedTime if
 * it has a promise, which signs that time, and otherwise an empty list.
 */
function verifyLogEntry(
  entry: TransparencyLogEntry,
  attributed: Attributed,
  { tlogs }: Instance,
  stamped: readonly Date[],
): Date[] {
  const { inclusionPromise, inclusionProof, logId } = entry;
  if (!inclusionPromise && !inclusionProof) throw new InputError('it has neither a promise nor a proof of inclusion');
  const named = tlogs.filter(({ logID, checkpointID }) => [logID, checkpointID].some((id) => logId.keyId.equals(id)));
  if (named.length === 0) throw new InputError('its log is not in the trusted root');
  // Only an inclusion promise signs the log entry's time. Without one, check that the log was trusted at the time of a
  // verified timestamp or, failing that, at the current time.
  const times = inclusionPromise ? [new Date(Number(entry.integratedTime) * 1000)] : [];
  const dates = [times, stamped, [new Date()]].find(({ length }) => length > 0) ?? [];
  const logs = named.filter(({ validFor }) => dates.some((date) => covers(validFor, date)));
  if (logs.length === 0) throw new InputError("the trusted root does not trust its log's key at that time");

  if (inclusionPromise) {
    const signers = logs.map((log) => ({ ...log, logID: logId.keyId }));
    parseWithLibrary(() => sigstore.verifyTLogSET({ ...entry, inclusionPromise }, signers));
  }
  if (inclusionProof) {
    const { checkpoint = { envelope: '' } } = inclusionProof;
    const proven = { ...entry, inclusionProof: { ...inclusionProof, checkpoint } };
    // @sigstore/verify requires the checkpoint signer's name to occur in `baseURL`, but a private log may sign under
    // any name. Passing the checkpoint itself as `baseURL` leaves the log's key as the only test.
    const signers = logs.map((log) => ({ ...log, logID: log.checkpointID, baseURL: checkpoint.envelope }));
    parseWithLibrary(() => sigstore.verifyMerkleInclusion(proven, sigstore.verifyCheckpoint(proven, signers)));
  }

  const problems = attributed.signingKeys.flatMap((key) => {
    try {
      verifyBody(entry, attributed, key);
      return [];
    } catch (error) {
      return [describeDamage(error)];
    }
  });
  if (problems.length === attributed.signingKeys.length) throw new InputError(problems[0]);
  return times;
}

/** Throws unless the transparency log entry's body records this signature, the signed content and `key`. */
function verifyBody(entry: TransparencyLogEntry, { envelope, signature }: Attributed, key: sigstore.SigningKey): void {
  const body = parseBoundedJson(entry.canonicalizedBody, 'manifestValues');
  const kind = `${digString(body, 'kind') ?? ''} ${digString(body, 'apiVersion') ?? ''}`;
  if (kind === 'intoto 0.0.1' || kind === 'rekord 0.0.1') {
    verifyOldBody(dig(body, 'spec'), kind === 'intoto 0.0.1', { envelope, signature }, key);
    return;
  }
  const isDigestOf = (data: Buffer, digest: Buffer): boolean => {
    const algorithm = DIGEST_BY_LENGTH.get(digest.length);
    return algorithm !== undefined && createHash(algorithm).update(data).digest().equals(digest);
  };
  const content: sigstore.SignatureContent = {
    signature,
    compareSignature: (logged) => logged.equals(signature),
    compareDigest: (digest) => isDigestOf(envelope.payload, digest),
    compareSignedDigest: (digest) => isDigestOf(envelope.signedBytes, digest),
    verifySignature: () => false,
  };
  parseWithLibrary(() => sigstore.verifyTLogBody(entry, content, key));
}

/**
 * Checks the body of a log entry of type intoto 0.0.1 or rekord 0.0.1, which early cosign wrote and @sigstore/verify
 * cannot read. Both record the hash of the stored blob.
 */
function verifyOldBody(
  spec: unknown,
  isAttestation: boolean,
  { envelope, signature }: Pick<Attributed, 'envelope' | 'signature'>,
  key: sigstore.SigningKey,
): void {
  const hash = dig(spec, isAttestation ? 'content' : 'data', 'hash');
  if (digString(hash, 'algorithm') !== 'sha256' || digString(hash, 'value') !== sha256(envelope.blob).toString('hex')) {
    throw new InputError('digest mismatch');
  }
  if (!isAttestation && digString(spec, 'signature', 'content') !== signature.toString('base64')) {
    throw new InputError('signature mismatch');
  }
  const logged = isAttestation ? digString(spec, 'publicKey') : digString(spec, 'signature', 'publicKey', 'content');
  parseWithLibrary(() => sigstore.verifyTLogKey(sigstore.rekorV1KeyToDER(logged), key));
}
