import type { KeyObject } from 'node:crypto';
import type { Expiring } from './expiring.ts';

/** What each cloud's module offers for its registries. */
export interface RegistryCloud {
  /** Whom Countersign acts as, as far as its environment tells. */
  identity(): string;
  /** What that identity needs in order to read signatures. */
  readonly pullPermission: string;
  login(host: string): Promise<Expiring<{ readonly username: string; readonly password: string }>>;
}

/** What each module offers for its keys. */
export interface KeyService<Ref> {
  identity(): string;
  readonly keyPermission: string;
  /** Throws `KeyGone` only when the service says so. */
  readKey(ref: Ref): Promise<KeyObject>;
}
