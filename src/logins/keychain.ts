import type { Job } from '../concurrency/job.ts';
import { digAnyCase } from '../parse/values.ts';
import type { Endpoint } from '../image/reference.ts';

export interface Credential {
  readonly username: string;
  readonly password: string;
  /** An OAuth refresh token, which `docker login` stores for some registries. */
  readonly identityToken?: string | undefined;
  /** Set for a cloud token: the only host that it may be sent to, even if the registry names another auth realm. */
  readonly onlyFor?: string;
  /** Where this credential came from and any permissions that it needs, for the message if the registry rejects it. */
  readonly advice?: string;
  /** Asks the credential's source for a new one, after a registry has refused this one. It may return the same again. */
  readonly renew?: (() => Promise<Credential | undefined>) | undefined;
}

/** A credential that is fetched only when it is about to be tried. Throws an `UndecidedError` on failure. */
export type DeferredCredential = (job?: Job) => Promise<Credential | undefined>;

type Logins = readonly (Credential | DeferredCredential)[];

/** A source of registry credentials. */
export interface Keychain {
  /** Identifies these credentials. Caches of anything fetched with them must include it in their key. */
  readonly id: string;
  /** Why some credentials are missing, for the error message if the registry denies access. */
  readonly problem?: string | undefined;
  /** True if credentials may be missing only because they could not be read from the API server. */
  readonly isIncomplete?: boolean | undefined;
  /** For a dry run: the pod's own pull Secrets and ServiceAccount that do not exist, such as `the pull secret "ci"`. */
  readonly absent?: readonly string[] | undefined;
  /** Returns the credentials to try, in order. */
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
    absent: used.flatMap(({ absent = [] }) => absent),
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

/** Like `readAuthEntry`, but also reads `identitytoken`, which podman and Docker use and the kubelet ignores. */
export function readAuthEntryWithToken(entry: unknown): Credential | undefined {
  const credential = readAuthEntry(entry);
  const identityToken = textOf(entry, 'identitytoken');
  return identityToken ? { username: '', password: '', ...credential, identityToken } : credential;
}

function textOf(entry: unknown, name: string): string {
  const value = digAnyCase(entry, name);
  return typeof value === 'string' ? value : '';
}
