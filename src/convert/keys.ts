// Converts the keys of source policies: inline PEM, in a Secret, or in a KMS.
import { digStrings } from '../parse/values.ts';
import { parseKeyRef } from '../policy/keys/key-ref.ts';
import { holdsPrivateKey, privateKeyRefusal } from '../signature/armor.ts';
import { readPublicKeys, toKeyObject } from '../signature/sigstore/public-key.ts';
import { decodeBase64 } from '../support/bytes.ts';
import { InputError } from '../support/errors.ts';
import { quote } from '../support/text.ts';
import type { Conversion, ObjectReference } from './conversion.ts';

export type Key = { readonly keyPath: string } | { readonly keyRef: string };

const HASHES = ['sha256', 'sha384', 'sha512'];

/** Returns the PEM blocks in `text`, without parsing them. Throws if there are none, or if it has a private key. */
export function pemBlocks(text: string): [string, ...string[]] {
  if (holdsPrivateKey(text)) throw privateKeyRefusal();
  const [first, ...others] = text.match(/-----BEGIN [A-Z0-9 ]+-----[^-]*-----END [A-Z0-9 ]+-----/g) ?? [];
  if (first === undefined) throw new InputError('expected PEM text');
  return [first, ...others];
}

/**
 * Returns the first PEM block, and throws unless it is a public key. The source tools read only that block, whereas
 * Countersign would trust every key and certificate in the text.
 */
export function firstPublicKey(text: string): string {
  const [first] = pemBlocks(text);
  if (!first.endsWith('PUBLIC KEY-----')) throw new InputError('expected a PEM public key');
  return first;
}

export function pastedKey(text: string, hash: string | undefined, conversion: Conversion): Key {
  return keyFile(firstPublicKey(text), hash, conversion);
}

/** Extracts the public key of the first PEM block, which must be a certificate. Its chain and dates are not checked. */
export function certificateKey(text: string, hash: string | undefined, conversion: Conversion): Key {
  const [first] = pemBlocks(text);
  if (!first.endsWith('CERTIFICATE-----')) throw new InputError('expected a PEM certificate');
  return keyFile(first, hash, conversion);
}

function keyFile(block: string, hash: string | undefined, conversion: Conversion): Key {
  const [key] = readPublicKeys(Buffer.from(block), 'the key').map(toKeyObject);
  if (!key) throw new InputError('expected a PEM public key');
  checkHash(hash);
  return { keyPath: conversion.addFile('cosign', 'pub', key.export({ type: 'spki', format: 'pem' }).toString()) };
}

export function kmsKey(uri: string, hash: string | undefined, conversion: Conversion): Key {
  const ref = parseKeyRef(uri);
  if (ref.service === 'kubernetes') return pastedKey(secretText(ref, 'cosign.pub', conversion), hash, conversion);
  checkHash(hash);
  return { keyRef: uri };
}

/** Throws unless `hash` is one of those with which Countersign tries every key. A policy has no field for it. */
export function checkHash(hash = 'sha256'): void {
  if (!HASHES.includes(hash.toLowerCase()))
    throw new InputError(`the hash ${quote(hash)} is not one of ${HASHES.join(', ')}`);
}

/** Returns one entry of a Secret in the input. If `entry` is undefined, the Secret must have exactly one entry. */
export function secretText(reference: ObjectReference, entry: string | undefined, conversion: Conversion): string {
  const { label, fields } = conversion.takeOne('Secret', reference);
  const { value } = fields;
  const entries = new Map<string, string>();
  for (const [key, data] of Object.entries(digStrings(value, 'data'))) entries.set(key, decodeBase64(data).toString());
  for (const [key, text] of Object.entries(digStrings(value, 'stringData'))) entries.set(key, text);
  const onlyEntry = entries.size === 1 ? [...entries.values()][0] : undefined;
  const text = entry === undefined ? onlyEntry : entries.get(entry);
  if (text === undefined) throw new InputError(`the ${label} must hold ${entry ?? 'exactly one entry'}`);
  return text;
}
