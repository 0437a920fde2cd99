// Finds the certificates of the stores that a trust policy names as `TYPE:NAME`.
import { X509Certificate } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import path from 'node:path';
import { dig, digString } from '../../parse/values.ts';
import { readCertificates } from '../../signature/x509/certificate.ts';
import { at, InputError, isMissingFile } from '../../support/errors.ts';
import { quote } from '../../support/text.ts';
import type { Conversion } from '../conversion.ts';
import type { Fields } from '../fields.ts';

/** Returns the store's certificates as PEM, or throws an `InputError`. */
export type FindStore = (type: string, name: string) => string;

export const RATIFY_GROUP = 'config.ratify.deislabs.io';
const RATIFY_STORES = ['KeyManagementProvider', 'CertificateStore'];

/** Reads stores as Notation keeps them, in `truststore/x509/TYPE/NAME/`. */
export function localStores({ options }: Conversion): FindStore {
  return (type, name) => {
    const store = `x509/${type}/${name}`;
    const files =
      options.trustStore === undefined || /^\.+$/.test(name) ? [] : filesIn(path.join(options.trustStore, store));
    if (files.length === 0)
      throw new InputError(`there are no certificates in truststore/${store}; give that truststore with --trust-store`);
    return files.map((file) => at(file, () => toPem(readFileSync(file)))).join('');
  };
}

/** Reads the stores that a Verifier keeps inline in other objects. One in a key vault must be saved in a local store. */
export function ratifyStores(parameters: Fields, conversion: Conversion): FindStore {
  return (type, name) => {
    const stores = parameters.raw('verificationCertStores');
    // In the older form, a name serves every type.
    const references = dig(stores, type, name) ?? dig(stores, name);
    const pems = (Array.isArray(references) ? references : []).map((reference) =>
      inlinePem(String(reference), conversion),
    );
    return pems.length === 0 || pems.includes(undefined) ? localStores(conversion)(type, name) : pems.join('');
  };
}

function inlinePem(reference: string, conversion: Conversion): string | undefined {
  const [store, twin] = conversion.take(RATIFY_GROUP, RATIFY_STORES, reference.split('/').at(-1));
  if (twin) throw new InputError(`${quote(reference)} is in the input twice`);
  const spec = dig(store?.fields.value, 'spec');
  const isInline = (digString(spec, 'type') ?? digString(spec, 'provider')) === 'inline';
  return store && isInline
    ? at(store.label, () => toPem(Buffer.from(digString(spec, 'parameters', 'value') ?? '')))
    : undefined;
}

function filesIn(folder: string): string[] {
  try {
    return readdirSync(folder)
      .filter((name) => !name.startsWith('.'))
      .sort()
      .map((name) => path.join(folder, name));
  } catch (error) {
    if (isMissingFile(error)) return [];
    throw error;
  }
}

/** Encodes the certificates anew, so that nothing else in the file reaches the output. */
function toPem(file: Uint8Array): string {
  return readCertificates(file)
    .map((der) => new X509Certificate(der).toString())
    .join('');
}
