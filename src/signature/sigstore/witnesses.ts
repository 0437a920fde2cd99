import { createHash } from 'node:crypto';
import type { TransparencyLogEntry } from '@sigstore/bundle';
import type { TrustMaterial } from '@sigstore/verify';
import { parseBoundedJson } from '../../parse/bounded-json.ts';
import { dig, digString } from '../../parse/values.ts';
import { sha256 } from '../../support/bytes.ts';
import { messageOf } from '../../support/errors.ts';
import type { Envelope } from './envelope.ts';
import * as sigstore from './library.ts';
import { Timestamp } from './timestamp.ts';

/** What trusted logs and timestamp authorities vouch for. Material that does not verify counts for nothing. */
export interface Witnessed {
  readonly times: readonly Date[];
  /** Why no log entry counts, when none does. */
  readonly logProblem?: string | undefined;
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

export function findWitnesses(attributed: Attributed, trust: TrustMaterial): Witnessed {
  const stamped = attributed.envelope.timestamps.flatMap((der) => stampedTime(der, attributed, trust));
  const times = [...stamped];
  let logged = false;
  let problem = 'it has no transparency log entry';
  for (const entry of attributed.envelope.logEntries) {
    try {
      times.push(...verifyLogEntry(entry, attributed, trust, stamped));
      logged = true;
    } catch (error) {
      problem = `its transparency log entry does not verify (${messageOf(error)})`;
    }
  }
  return { times, logProblem: logged ? undefined : problem };
}

function stampedTime(der: Buffer, { envelope, signature }: Attributed, trust: TrustMaterial): Date[] {
  // For attestations under the .att tag, cosign has stamped the whole envelope as well as the signature.
  for (const stampedBytes of [signature, envelope.blob]) {
    try {
      return [sigstore.getTSATimestamp(new Timestamp(der), stampedBytes, trust.timestampAuthorities).timestamp];
    } catch {
      if (!envelope.blob.includes(signature.toString('base64'))) break;
    }
  }
  return [];
}

/** Returns the entry's time, if the log signed one. */
function verifyLogEntry(
  entry: TransparencyLogEntry,
  attributed: Attributed,
  trust: TrustMaterial,
  stamped: readonly Date[],
): Date[] {
  const times = entry.inclusionPromise ? [new Date(Number(entry.integratedTime) * 1000)] : [];
  // The library checks the log key's validity only for a promise. A bare proof is dated by a timestamp, or is of now.
  const dates = [times, stamped, [new Date()]].find(({ length }) => length > 0) ?? [];
  const logs = trust.tlogs.filter(({ validFor }) =>
    dates.some((date) => validFor.start <= date && date <= validFor.end),
  );
  sigstore.verifyTLogInclusion(entry, logs);
  const problems = attributed.signingKeys.flatMap((key) => {
    try {
      verifyBody(entry, attributed, key);
      return [];
    } catch (error) {
      return [error];
    }
  });
  if (problems.length === attributed.signingKeys.length) throw problems[0];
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
  sigstore.verifyTLogBody(entry, content, key);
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
    throw new Error('digest mismatch');
  }
  if (!isAttestation && digString(spec, 'signature', 'content') !== signature.toString('base64')) {
    throw new Error('signature mismatch');
  }
  const logged = isAttestation ? digString(spec, 'publicKey') : digString(spec, 'signature', 'publicKey', 'content');
  sigstore.verifyTLogKey(sigstore.rekorV1KeyToDER(logged), key);
}
