// Credentials go only to their own registry, or to the token service that it names. A token is reused only for the same
// repository, token service, credentials and registry settings.
import { type CacheStats, LoadingCache } from '../../concurrency/loading-cache.ts';
import type { Credential } from '../../logins/keychain.ts';
import type { Endpoint } from '../../image/reference.ts';
import { badResponse, FRONT_END_REMEDY, frontEndResponse, isOutage, UndecidedError } from '../../image/verdict.ts';
import { parseBoundedJson } from '../../parse/bounded-json.ts';
import { digNumber, digString, tryParseJson } from '../../parse/values.ts';
import { contentId } from '../../support/bytes.ts';
import { type Caller, jobOf } from '../caller.ts';
import { isErrorPage } from '../front-end.ts';
import type { HttpClient } from '../http/client.ts';
import { type Exchange, showUrl } from '../http/exchange.ts';
import type { Challenge } from './challenge.ts';

export interface Login {
  readonly caller: Caller;
  readonly endpoint: Endpoint;
  /** Unset for an anonymous pull. */
  readonly credential: Credential | undefined;
}

interface Token {
  readonly header: string;
  readonly lifetimeMs: number;
}

const DEFAULT_LIFETIME_S = 60;
const LONGEST_LIFETIME_S = 3600;

export function basicAuthorization({ username, password }: Credential): string {
  return `Basic ${Buffer.from(`${username}:${password}`).toString('base64')}`;
}

export function loginIdOf(credential: Credential | undefined): string {
  return credential ? contentId(JSON.stringify(credential)) : '';
}

/** Builds the Authorization header for a registry's challenge, and caches Bearer tokens until shortly before expiry. */
export class Tokens {
  readonly #http: HttpClient;
  readonly #cache = new LoadingCache<Token>({
    maxBytes: 8 * 2 ** 20,
    sizeOf: ({ header }) => header.length,
    lifetime: ({ lifetimeMs }) => ({ freshMs: lifetimeMs * 0.9 }),
    refreshAhead: true,
    keepsStale: isOutage,
  });

  constructor(http: HttpClient) {
    this.#http = http;
  }

  get stats(): CacheStats {
    return this.#cache.stats;
  }

  /**
   * Returns the Authorization header for `challenge`, or undefined for a Basic challenge with no credentials. Throws if
   * the token service is refused by `tokenServiceOf`, is unreachable, or issues no usable token.
   *
   * `rejected` is a header that the registry has just refused. If it is the cached token, a new one is fetched.
   */
  async authorization(login: Login, challenge: Challenge, rejected?: string): Promise<string | undefined> {
    const { caller, endpoint, credential } = login;
    if (challenge.scheme === 'basic') return credential && basicAuthorization(credential);
    const realm = challenge.parameters.get('realm') ?? '';
    const key = contentId(caller.registries.id, endpoint.name, realm, loginIdOf(credential));
    if (rejected !== undefined && this.#cache.peek(key)?.header === rejected) this.#cache.delete(key);
    return (await this.#cache.get(key, () => this.#fetch(login, challenge), { job: jobOf(caller) })).header;
  }

  async #fetch({ caller, endpoint, credential }: Login, { parameters }: Challenge): Promise<Token> {
    const realm = tokenServiceOf(parameters.get('realm'), endpoint, credential);
    const query = new URLSearchParams({ scope: `repository:${endpoint.path}:pull` });
    for (const name of ['service', 'scope']) {
      const value = parameters.get(name);
      if (value && !query.has(name, value)) query.append(name, value);
    }
    const response = await this.#http.send({
      ...tokenRequest(realm, query, credential),
      caller,
      registry: endpoint,
      loginId: loginIdOf(credential),
    });
    const body =
      response.status === 200
        ? parseBoundedJson(response.body, 'manifestValues')
        : tryParseJson(response.body.toString());
    if (response.status !== 200) {
      // A token service sends its errors as JSON. A 404 without JSON is from an ingress that has lost its backend.
      const isFromFrontEnd = isErrorPage(response) || (response.status === 404 && body === undefined);
      throw new UndecidedError(
        'unauthorized',
        `${showUrl(realm)} gave no token for ${endpoint.name} (${response.status}${response.complaint})`,
        isFromFrontEnd ? { kind: 'inconclusive', remedy: FRONT_END_REMEDY } : { kind: 'definitive' },
      );
    }
    const token = digString(body, 'token') || digString(body, 'access_token') || '';
    if (!/^[\x21-\x7e]{1,65536}$/.test(token)) {
      const problem = `${showUrl(realm)} answered with no usable token`;
      throw body === undefined
        ? frontEndResponse(problem)
        : badResponse(problem, "Show this to the registry's operator");
    }
    const seconds = Math.min(digNumber(body, 'expires_in') || DEFAULT_LIFETIME_S, LONGEST_LIFETIME_S);
    return { header: `Bearer ${token}`, lifetimeMs: seconds * 1000 };
  }
}

/**
 * Returns the challenge's realm as a URL that the credentials may be sent to. Throws an error that no fallback may
 * override if the realm is not HTTPS (HTTP is accepted for an insecure registry), or if the credentials are a cloud
 * token and the realm is not on their `onlyFor` host. Other credentials go to whichever host the registry names.
 */
function tokenServiceOf(
  written: string | undefined,
  endpoint: Login['endpoint'],
  credential: Credential | undefined,
): URL {
  const realm = URL.parse(written ?? '');
  if (realm?.protocol !== 'https:' && !(realm?.protocol === 'http:' && endpoint.insecure)) {
    throw badResponse(
      `${endpoint.host} names a token service that is not an HTTPS URL`,
      "Correct the registry's external URL",
    );
  }
  if (credential?.onlyFor !== undefined && realm.host !== credential.onlyFor)
    throw new UndecidedError(
      'unauthorized',
      `${endpoint.host} names a token service on another host, which gets no cloud login`,
    );
  return realm;
}

function tokenRequest(realm: URL, query: URLSearchParams, credential: Credential | undefined): Exchange {
  const limit = 'manifestBytes';
  if (credential?.identityToken) {
    const grant = { grant_type: 'refresh_token', refresh_token: credential.identityToken, client_id: 'countersign' };
    const body = new URLSearchParams([...query, ...Object.entries(grant)]).toString();
    return {
      url: realm,
      method: 'POST',
      headers: { 'content-type': 'application/x-www-form-urlencoded' },
      body,
      limit,
    };
  }
  const url = new URL(realm);
  for (const [name, value] of query) url.searchParams.append(name, value);
  return { url, method: 'GET', headers: { authorization: credential && basicAuthorization(credential) }, limit };
}
