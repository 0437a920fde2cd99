// Parses Sigstore's trusted_root.json. A misspelt or unreadable field makes the whole file invalid, because ignoring it
// could drop a restriction such as `validFor`.
import { createPublicKey, type KeyObject, X509Certificate } from 'node:crypto';
import type { TrustMaterial } from '@sigstore/verify';
import { LRUCache } from 'lru-cache';
import { parseRfc3339 } from '../../parse/date.ts';
import { parseStrictJson } from '../../parse/strict-json.ts';
import { isObject, tryParseJson } from '../../parse/values.ts';
import { contentId, decodeBase64 } from '../../support/bytes.ts';
import { at, InputError } from '../../support/errors.ts';
import { getOrCreate } from '../../support/maps.ts';
import { didYouMean } from '../../support/suggest.ts';
import { quote } from '../../support/text.ts';
import type { ChainTrust } from '../x509/chain.ts';

/**
 * The text of a trusted_root.json, or of several as JSON Lines. It is plain data, so it can be sent to a worker thread.
 */
export interface TrustedRoot {
  readonly id: string;
  readonly json: string;
}

export interface Period {
  readonly start: Date;
  readonly end: Date;
}

/** A certificate authority or a timestamp authority. */
export interface Authority extends ChainTrust {
  readonly validFor: Period;
}

/** A log and its key. Log entries refer to it by `logID`, and checkpoint signatures by `checkpointID`. */
export type TransparencyLog = TrustMaterial['tlogs'][number] & { readonly checkpointID: Buffer };

/**
 * One Sigstore installation. Instances are never mixed: a certificate from one cannot be combined with a log entry or
 * timestamp from another.
 */
export interface Instance {
  readonly certificateAuthorities: readonly Authority[];
  readonly timestampAuthorities: readonly Authority[];
  readonly tlogs: TransparencyLog[];
  readonly ctlogs: TransparencyLog[];
}

const MAX_INSTANCES = 16;
const FOR_EVER = { start: new Date(0), end: new Date(8.64e15) };

const instanceCache = new LRUCache<string, Instance[]>({
  maxSize: 16 * 2 ** 20,
  sizeCalculation: (instances) =>
    2 ** 15 * (1 + instances.flatMap((each) => Object.values<unknown>({ ...each }).flat()).length),
});

/**
 * Validates a trusted root. Throws if it is not strict JSON, names no authority or log, or has a field that is damaged,
 * repeated or apparently misspelt. It does not check where the file came from, or that its certificates chain.
 */
export function readTrustedRoot(json: string): TrustedRoot {
  const root = { id: contentId(json), json };
  instancesOf(root);
  return root;
}

/** Returns the Sigstore installations in a trusted root, one per JSON document, cached. Throws if it is invalid. */
export function instancesOf({ id, json }: TrustedRoot): Instance[] {
  return getOrCreate(instanceCache, id, () => {
    // `gh attestation trusted-root` prints one root to a line.
    const lines = json.split('\n').filter((line) => line.trim() !== '');
    if (lines.length < 2 || !isObject(tryParseJson(lines[0] ?? ''))) return [toInstance(parseStrictJson(json))];
    if (lines.length > MAX_INSTANCES) throw new InputError(`it holds more than ${MAX_INSTANCES} trusted roots`);
    return lines.map((line, index) => at(`root ${index + 1}`, () => toInstance(parseStrictJson(line))));
  });
}

/** True if `time` is within the period, both ends included. */
export function covers({ start, end }: Period, time: Date): boolean {
  return start <= time && time <= end;
}

function toInstance(document: unknown): Instance {
  const fields = fieldsOf(document, ['certificateAuthorities', 'timestampAuthorities', 'tlogs', 'ctlogs']);
  const each = <T>(name: keyof typeof fields, read: (entry: unknown) => T): T[] =>
    at(name, () => listOf(fields[name])).map((entry, index) => at(`${name}[${index}]`, () => read(entry)));
  const instance = {
    certificateAuthorities: each('certificateAuthorities', toAuthority),
    timestampAuthorities: each('timestampAuthorities', toAuthority),
    tlogs: each('tlogs', toLog),
    ctlogs: each('ctlogs', toLog),
  };
  if (instance.certificateAuthorities.length + instance.timestampAuthorities.length + instance.tlogs.length > 0)
    return instance;
  throw new InputError('this is not a Sigstore trusted root: it names no authority and no log');
}

/**
 * Parses an authority. As in sigstore-go, the chain's last certificate is a trust anchor even if it is not self-signed.
 * So is any self-issued certificate in the chain.
 */
function toAuthority(entry: unknown): Authority {
  const { certChain, validFor } = fieldsOf(entry, ['certChain', 'validFor']);
  const chain = listOf(fieldsOf(certChain, ['certificates']).certificates).map(
    (each) => new X509Certificate(bytesOf(each, 'rawBytes')),
  );
  if (chain.length === 0) throw new InputError('its certChain is empty');
  const isAnchor = (each: X509Certificate): boolean => each === chain.at(-1) || each.checkIssued(each);
  return {
    anchors: chain.filter(isAnchor).map(({ raw }) => raw),
    intermediates: chain.filter((each) => !isAnchor(each)).map(({ raw }) => raw),
    validFor: { ...FOR_EVER, ...readPeriod(validFor) },
  };
}

function toLog(entry: unknown): TransparencyLog {
  const { publicKey, logId, checkpointKeyId } = fieldsOf(entry, ['publicKey', 'logId', 'checkpointKeyId']);
  const period = readPeriod(fieldsOf(publicKey, ['validFor']).validFor);
  if (!period.start) throw new InputError("a log's key needs validFor.start");
  return {
    baseURL: '',
    logID: bytesOf(logId ?? checkpointKeyId, 'keyId'),
    checkpointID: bytesOf(checkpointKeyId ?? logId, 'keyId'),
    publicKey: toKey(bytesOf(publicKey, 'rawBytes')),
    validFor: { ...FOR_EVER, ...period },
  };
}

/** Parses a log's key as SubjectPublicKeyInfo, with PKCS #1 as the fallback. */
function toKey(key: Buffer): KeyObject {
  try {
    return createPublicKey({ key, format: 'der', type: 'spki' });
  } catch {
    return at('its key is damaged', () => createPublicKey({ key, format: 'der', type: 'pkcs1' }));
  }
}

function readPeriod(written: unknown): Partial<Period> {
  if (written === undefined) return {};
  if (!isObject(written)) throw new InputError('validFor is not an object');
  const entries = Object.entries(written).filter(([, value]) => value !== null);
  return Object.fromEntries(
    entries.map(([name, value]) => {
      if (name !== 'start' && name !== 'end') throw new InputError(`validFor takes start and end, not ${quote(name)}`);
      const time = typeof value === 'string' ? parseRfc3339(value) : undefined;
      if (!time) throw new InputError(`validFor.${name} is not a time such as 2030-01-31T18:00:00Z`);
      return [name, time];
    }),
  );
}

/**
 * Returns the named fields of an object. As in protobuf's JSON, `validFor` may be spelt `valid_for`, and null means
 * absent. Throws on a repeated field, and on an unknown one that looks like a typo of a name. Other fields are ignored.
 */
function fieldsOf<Name extends string>(holder: unknown, names: readonly Name[]): Partial<Record<Name, unknown>> {
  if (!isObject(holder))
    throw new InputError(`this is not a Sigstore trusted root: expected an object with ${names.join(', ')}`);
  const found: Partial<Record<Name, unknown>> = {};
  for (const [written, value] of Object.entries(holder)) {
    const camelCase = written.replace(/_([a-z])/g, (_, letter: string) => letter.toUpperCase());
    const name = names.find((each) => each === camelCase);
    const suggestion = name ? '' : didYouMean(camelCase, names);
    if (suggestion) throw new InputError(`unknown field ${quote(written)}${suggestion}`);
    if (name && name in found) throw new InputError(`${name} stands twice`);
    if (name) found[name] = value ?? undefined;
  }
  return found;
}

function listOf(value: unknown = []): unknown[] {
  if (!Array.isArray(value)) throw new InputError('expected a list');
  return value;
}

function bytesOf(holder: unknown, name: string): Buffer {
  const text = fieldsOf(holder, [name])[name];
  if (typeof text !== 'string') throw new InputError(`${name} is missing`);
  return decodeBase64(text);
}
