import { digAnyCase } from '../parse/values.ts';
import type { Endpoint } from '../image/reference.ts';

export interface Credential {
  readonly username: string;
  readonly password: string;
  /** An OAuth refresh token, which `docker login` stores for some registries. */
  readonly identityToken?: string | undefined;
  /** Set for a cloud's token, which goes to this host alone, whatever token service the host names. */
  readonly onlyFor?: string;
  /** Whose it is and what it needs, to explain a refusal. */
  readonly advice?: string;
}

/** A login that takes a call to get, and so is asked for only when its turn comes. It throws an `UndecidedError`. */
export type DeferredCredential = () => Promise<Credential | undefined>;

type Logins = readonly (Credential | DeferredCredential)[];

/** Registry logins. */
export interface Keychain {
  /** Equal only for equal logins. Every cache of what was fetched with them is keyed by it. */
  readonly id: string;
  /** Why some logins are missing, to explain a refusal. */
  readonly problem?: string | undefined;
  /** Set if a login may be missing only because the API server did not answer. */
  readonly isIncomplete?: boolean | undefined;
  /** The logins to try, best first. */
  lookup(endpoint: Endpoint): Logins | Promise<Logins>;
}

export const ANONYMOUS: Keychain = { id: '', lookup: () => [] };

export function chainKeychains(keychains: readonly Keychain[]): Keychain {
  const used = keychains.filter((keychain) => keychain !== ANONYMOUS);
  if (used.length <= 1) return used[0] ?? ANONYMOUS;
  return {
    id: used.map(({ id }) => id).join(''),
    problem: used.find(({ problem }) => problem)?.problem,
    isIncomplete: used.some(({ isIncomplete }) => isIncomplete),
    lookup: async (endpoint) => (await Promise.all(used.map(async (each) => each.lookup(endpoint)))).flat(),
  };
}

/** Reads one entry of a Docker config's `auths`. */
export function readAuthEntry(entry: unknown): Credential | undefined {
  const auth = textOf(entry, 'auth');
  const username = textOf(entry, 'username');
  const password = textOf(entry, 'password');
  const pair = Buffer.from(auth, 'base64').toString();
  const colon = pair.indexOf(':');
  if (colon >= 0) return { username: pair.slice(0, colon), password: pair.slice(colon + 1) };
  return username || password ? { username, password } : undefined;
}

/** The kubelet ignores a refresh token, and podman and Docker use it. */
export function readAuthEntryWithToken(entry: unknown): Credential | undefined {
  const credential = readAuthEntry(entry);
  const identityToken = textOf(entry, 'identitytoken');
  return identityToken ? { username: '', password: '', ...credential, identityToken } : credential;
}

function textOf(entry: unknown, name: string): string {
  const value = digAnyCase(entry, name);
  return typeof value === 'string' ? value : '';
}
