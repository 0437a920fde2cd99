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
  /** Takes the place of `pullPermission` for a host that needs others. */
  pullPermissionFor?(host: string): string | undefined;
  login(host: string): Promise<Expiring<{ readonly username: string; readonly password: string }>>;
}

/** Reads public keys from one key management service. */
export interface KeyService<Ref> {
  identity(): string;
  readonly keyPermission: string;
  /** Takes the place of `keyPermission` for a key that needs another. */
  permissionFor?(ref: Ref): string | undefined;
  /**
   * Returns the public key. Throws `KeyGone` only if the service reports the key as missing, disabled or deleted. If the
   * answer has earlier versions of the key too, `onFormer` is given a function that parses each.
   */
  readKey(ref: Ref, onFormer?: (parse: () => KeyObject) => void): Promise<KeyObject>;
}
