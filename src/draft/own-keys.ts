// Reads the keys, keyrings and roots that the user offers with `--key`, and the root of `--trusted-root`.
import { createPublicKey, X509Certificate } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import path from 'node:path';
import { compileAlone } from '../policy/in-force/trials.ts';
import { filesOf, type NamedFile } from '../policy/trust.ts';
import { readArmor } from '../signature/armor.ts';
import type { OpenPgpKey } from '../signature/openpgp/key.ts';
import { type PublicKey, readPublicKeys, toKeyObject } from '../signature/sigstore/public-key.ts';
import { readTrustedRoot } from '../signature/sigstore/trusted-root.ts';
import { readCertificates } from '../signature/x509/certificate.ts';
import { InputError, located } from '../support/errors.ts';
import { decodeText } from '../support/text.ts';

/** `given` is the file as the user named it. `file` holds this one key or root, even if theirs holds several. */
export type OwnKey = { readonly given: string; readonly file: NamedFile } & (
  | { readonly kind: 'key'; readonly key: PublicKey }
  | { readonly kind: 'keyring'; readonly keyring: readonly OpenPgpKey[] }
  | { readonly kind: 'root'; readonly der: Buffer }
);

const MAX_NAME_LENGTH = 60;

export async function readOwnKeys(files: readonly string[]): Promise<OwnKey[]> {
  const read = (file: string): Promise<OwnKey[]> =>
    readFile(file)
      .then((bytes) => parseOwnKeys(file, bytes))
      .catch((error: unknown) => {
        throw located(`--key ${file}`, error);
      });
  return (await Promise.all(files.map(read))).flat();
}

/** Throws an `InputError` unless the bytes are public keys, a GPG keyring or certificates. */
async function parseOwnKeys(given: string, content: Uint8Array): Promise<OwnKey[]> {
  const bytes = derKeyAsPem(content) ?? content;
  const text = decodeText(bytes, { lossy: true });
  if (text.trimStart().startsWith('{'))
    throw new InputError("this is JSON; give a Sigstore's root with --trusted-root");
  const labels = readArmor(text).map(({ label }) => label);
  const isDerCertificate = bytes[0] === 0x30 && labels.length === 0;
  if (!isDerCertificate && labels.every((label) => label.startsWith('PGP'))) return [await readKeyring(given, bytes)];

  const certificates = isDerCertificate || labels.includes('CERTIFICATE') ? readCertificates(bytes) : [];
  const parsed = certificates.map((der) => new X509Certificate(der));
  // Notation also takes a self-signed signing certificate as a root.
  const roots = parsed.filter((each) => each.ca || each.verify(each.publicKey));
  const hasKeys = labels.some((label) => label !== 'CERTIFICATE') || parsed.some(({ ca }) => !ca);
  const keys = hasKeys ? readPublicKeys(isDerCertificate ? Buffer.from(parsed.join('')) : bytes, given) : [];
  return [
    ...keys.map((key): OwnKey => {
      const pem = toKeyObject(key).export({ type: 'spki', format: 'pem' });
      return { kind: 'key', given, key, file: { name: fileNameFor(given, '.pub'), bytes: Buffer.from(pem) } };
    }),
    ...roots.map((root): OwnKey => {
      const file = { name: fileNameFor(given, '.pem'), bytes: Buffer.from(root.toString()) };
      return { kind: 'root', given, der: root.raw, file };
    }),
  ];
}

/** A KMS exports its public key as DER, which starts as a certificate does. */
function derKeyAsPem(bytes: Uint8Array): Buffer | undefined {
  try {
    const key = createPublicKey({ key: Buffer.from(bytes), format: 'der', type: 'spki' });
    return Buffer.from(key.export({ type: 'spki', format: 'pem' }));
  } catch {
    return undefined;
  }
}

async function readKeyring(given: string, bytes: Uint8Array): Promise<OwnKey> {
  const file = { name: fileNameFor(given, '.gpg'), bytes };
  const requirement = { type: 'signedBy', keyType: 'GPGKeys', keyPath: file.name } as const;
  const policy = await compileAlone({ requirement, files: filesOf(file) });
  const [compiled] = policy.valid ? policy.scopes.fallback.requirements : [];
  if (compiled?.type === 'signedBy') return { kind: 'keyring', given, file, keyring: compiled.keyring };
  // The message starts with the place in a policy that the user has never seen.
  const cause = policy.valid ? '' : (policy.problem.split(`${file.name}: `).at(-1) ?? '');
  throw new InputError(`this is not a public key, keyring or certificate: ${cause}`);
}

export async function readOwnRoot(file: string | undefined): Promise<NamedFile | undefined> {
  if (file === undefined) return undefined;
  try {
    const bytes = await readFile(file);
    readTrustedRoot(decodeText(bytes));
    return { name: fileNameFor(file, '.json'), bytes };
  } catch (error) {
    throw located(file, error);
  }
}

/**
 * Returns a name that is safe in a folder and in a ConfigMap, and that a policy does not read as configuration. The
 * user's own extension stays if it is one for keys.
 */
export function fileNameFor(given: string, extension: string): string {
  const { name, ext } = path.parse(given);
  const keepsExtension = /^\.(?:pub|pem|gpg|asc|crt)$/.test(ext);
  const stem = (keepsExtension || ext === extension ? name : name + ext)
    .replace(/[^\w.-]+|\.{2,}/g, '-')
    .replace(/^[.-]+/, '')
    .slice(0, MAX_NAME_LENGTH)
    .replace(/[.-]+$/, '');
  return (stem === '' || stem === 'policy' ? 'key' : stem) + (keepsExtension ? ext : extension);
}
