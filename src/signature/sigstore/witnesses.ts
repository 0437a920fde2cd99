import { createHash } from 'node:crypto';
import type { TransparencyLogEntry } from '@sigstore/bundle';
import * as sigstore from './library.ts';
import { parseBoundedJson } from '../../parse/bounded-json.ts';
import { dig, digString } from '../../parse/values.ts';
import { sha256 } from '../../support/bytes.ts';
import { InputError } from '../../support/errors.ts';
import { describeDamage, parseWithLibrary } from '../fault.ts';
import { isOver, readTimestamp, timestampChain } from '../x509/timestamp.ts';
import type { Envelope } from './envelope.ts';
import { covers, type Instance } from './trusted-root.ts';

/** What trusted logs and timestamp authorities vouch for. Material that does not verify counts for nothing. */
export interface Witnessed {
  readonly times: readonly Date[];
  /** Why no log entry counts, when none does. */
  readonly logProblem?: string | undefined;
  /** Why no timestamp counts, when none does. */
  readonly stampProblem?: string | undefined;
  /** Those of the two problems that are about something that the signature carries. */
  readonly timeProblem?: string | undefined;
}

/** One signature of an envelope, and the key or certificate that it verified under. */
export interface Attributed {
  readonly envelope: Envelope;
  readonly signature: Buffer;
  /** The forms in which a log entry may name the signer. */
  readonly signingKeys: readonly sigstore.SigningKey[];
}

const DIGEST_BY_LENGTH = new Map([
  [32, 'sha256'],
  [48, 'sha384'],
  [64, 'sha512'],
]);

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

/** One that verifies is enough. */
function verifyEach<T>(
  items: readonly T[],
  noun: string,
  verify: (item: T) => Date[],
): { times: Date[]; problem: string | undefined } {
  const verified: Date[][] = [];
  let problem = `it has no ${noun}`;
  for (const item of items) {
    try {
      verified.push(verify(item));
    } catch (error) {
      problem = `its ${noun} does not verify (${describeDamage(error)})`;
    }
  }
  return { times: verified.flat(), problem: verified.length > 0 ? undefined : problem };
}

function verifyTimestamp(der: Buffer, { envelope, signature }: Attributed, { timestampAuthorities }: Instance): Date {
  const timestamp = readTimestamp(der);
  // For attestations under the .att tag, cosign has stamped the whole envelope as well as the signature.
  const holdsSignature = (): boolean => envelope.blob.includes(signature.toString('base64'));
  if (!isOver(timestamp, signature) && !(holdsSignature() && isOver(timestamp, envelope.blob)))
    throw new InputError('it was made over something other than this signature');
  const signers = timestampAuthorities.filter((authority) => timestampChain(timestamp, authority));
  if (signers.length === 0) throw new InputError('no timestamp authority of the trusted root made it');
  if (signers.some(({ validFor }) => covers(validFor, timestamp.time))) return timestamp.time;
  throw new InputError(`the trusted root does not trust its authority at ${timestamp.time.toISOString()}`);
}

/** Returns the entry's time, if the log signed one. */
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
  // A bare proof is dated by a timestamp, or else is of now.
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
    // The library wants the signer's name within the log's URL. A private log signs under any name, and its key decides.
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

/** The two kinds of entry that early cosign wrote and the library does not read. Both hash the stored blob. */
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
