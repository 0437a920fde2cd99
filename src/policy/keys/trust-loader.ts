import type { AnyPacket } from 'openpgp';
import type { OpenPgpKey } from '../../signature/openpgp/key.ts';
import { type PublicKey, readPublicKeys } from '../../signature/sigstore/public-key.ts';
import { readTrustedRoot, type TrustedRoot } from '../../signature/sigstore/trusted-root.ts';
import { readCertificates } from '../../signature/x509/certificate.ts';
import { contentId } from '../../support/bytes.ts';
import { at, InputError, located } from '../../support/errors.ts';
import { getOrCreate } from '../../support/maps.ts';
import { decodeText, printable } from '../../support/text.ts';
import type { Material, Materials } from './materials.ts';

/** Parses each of a policy's keys and certificates once, however many scopes name it. */
export class TrustLoader {
  readonly #materials: Materials;
  readonly #parsed = new Map<unknown, Map<Material, unknown>>();
  readonly #packetLists = new Set<AnyPacket[]>();
  readonly #keyrings = new Map<string, OpenPgpKey[]>();

  constructor(materials: Materials) {
    this.#materials = materials;
  }

  publicKeys(holder: object, stem: string): PublicKey[] {
    return this.#materials.collect(holder, stem).flatMap((file) => this.#once(file, readPublicKeys));
  }

  certificates(holder: object, stem: string): Uint8Array[] {
    return this.#materials.collect(holder, stem).flatMap((file) => this.#once(file, readCertificates));
  }

  trustedRoot(holder: object): TrustedRoot | undefined {
    return this.#materials.collect(holder, 'trustedRoot').map((file) => this.#once(file, readRootFile))[0];
  }

  async keyring(holder: object): Promise<OpenPgpKey[]> {
    // podman treats an empty keyData as a keyring that trusts nobody, rather than as an error.
    const files = this.#materials
      .collect(holder, 'key')
      .filter(({ label, bytes }) => bytes.length > 0 || label !== 'in keyData');
    const id = files.map((file) => this.#once(file, idOf)).join();
    const known = this.#keyrings.get(id);
    if (known) return known;
    const { buildKeyring, whyNoKey } = await import('../../signature/openpgp/keyring.ts');
    const packets = await Promise.all(files.map((file) => this.#once(file, readPackets)));
    for (const list of packets) this.#packetLists.add(list);
    const keyring = await buildKeyring(packets.flat());
    if (keyring.length === 0 && files.length > 0) {
      throw new InputError(`${files.map(({ label }) => printable(label)).join(', ')}: ${whyNoKey(packets.flat())}`);
    }
    this.#keyrings.set(id, keyring);
    return keyring;
  }

  /**
   * Marks a key as revoked in all of the policy's keyrings if any of them revokes it. Modifies the keyrings in place.
   */
  async spreadRevocations(): Promise<void> {
    const keyrings = [...this.#keyrings.values()];
    if (keyrings.length < 2) return;
    const { buildKeyring } = await import('../../signature/openpgp/keyring.ts');
    const merged = await buildKeyring([...this.#packetLists].flat());
    const revoked = new Set(merged.flatMap((key) => (key.revoked ? key.fingerprint : [])));
    for (const keyring of keyrings) {
      keyring.forEach((key, index) => {
        if (revoked.has(key.fingerprint) || revoked.has(key.primaryFingerprint))
          keyring[index] = { ...key, revoked: true };
      });
    }
  }

  #once<T>(file: Material, parse: (bytes: Uint8Array, label: string) => T): T {
    const results = getOrCreate(this.#parsed, parse, () => new Map());
    const label = printable(file.label);
    return getOrCreate(results, file, () => at(label.replace(/^in /, ''), () => parse(file.bytes, label))) as T;
  }
}

function idOf(bytes: Uint8Array): string {
  return contentId(bytes);
}

function readRootFile(bytes: Uint8Array): TrustedRoot {
  return readTrustedRoot(decodeText(bytes));
}

/** Parses a GPG key file. OpenPGP.js is large, so it is imported lazily, only for a policy that has GPG keys. */
async function readPackets(bytes: Uint8Array, label: string): Promise<AnyPacket[]> {
  const { readKeyPackets } = await import('../../signature/openpgp/key-packets.ts');
  return readKeyPackets(bytes).catch((error: unknown) => {
    throw located(label.replace(/^in /, ''), error);
  });
}
