import type { KeyObject } from 'node:crypto';
import type { Expiring } from './expiring.ts';

/** Registry authentication for one cloud. */
export interface RegistryCloud {
  /**
   * Describes the cloud account or role that Countersign uses, as inferred from the environment, for error messages.
   */
  identity(): string;
  /** The permissions that Countersign's cloud account needs to read signatures, for error messages. */
  readonly pullPermission: string;
  login(host: string): Promise<Expiring<{ readonly username: string; readonly password: string }>>;
}

/** Reads public keys from one key management service. */
export interface KeyService<Ref> {
  identity(): string;
  readonly keyPermission: string;
  /** Returns the public key. Throws `KeyGone` only if the service reports the key as missing, disabled or deleted. */
  readKey(ref: Ref): Promise<KeyObject>;
}
