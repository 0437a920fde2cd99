import { LRUCache } from 'lru-cache';
import { within } from '../concurrency/timing.ts';
import { cloudRegistryOf } from '../image/cloud-hosts.ts';
import type { Credential, DeferredCredential } from '../logins/keychain.ts';
import { DOCKER_HUB, type Endpoint } from '../image/reference.ts';
import {
  allowsFallback,
  type ErrorKind,
  isOutage,
  toError,
  toUndecided,
  UndecidedError,
  withoutOutage,
} from '../image/verdict.ts';
import { getOrCreate } from '../support/maps.ts';
import { type Challenge, preferredChallenge } from './auth/challenge.ts';
import { type Login, loginIdOf, type Tokens } from './auth/tokens.ts';
import { type Caller, callerId, jobOf } from './caller.ts';
import { isErrorPage, isRegistryRoot, isWebPage } from './front-end.ts';
import type { HttpClient } from './http/client.ts';
import { ConnectionFailure, type Exchange, HttpStatusError, header, type HttpResponse } from './http/exchange.ts';

export interface ApiRequest extends Pick<Exchange, 'method' | 'limit' | 'maxBytes'> {
  readonly path: string;
  readonly accept?: string;
  readonly reservedBytes?: number;
}

/** Cached facts about a registry host, which save round trips. */
export interface HostMemory {
  scheme?: 'https' | 'http' | undefined;
  challenge?: Challenge | undefined;
  /** The WWW-Authenticate challenge that `/v2/` sends. Unset until `/v2/` has been requested. */
  rootChallenge?: Promise<Challenge | undefined> | undefined;
  /** The namespace on whose budgets `rootChallenge` is being fetched. No other waits for that. */
  rootAskedBy?: string | undefined;
  hasReferrersApi?: boolean;
}

const RENEWAL_WAIT_MS = 2000;
/** ACR's words for an address that its network rules do not list. No login or permission helps then. */
const FIREWALL = /client with IP .* is not allowed access/;
const FIREWALL_REMEDY = "Let the cluster's addresses through the registry's firewall";
const PAGE_REMEDY =
  'The refusal is a web page, so check the proxy, firewall or load balancer before the registry, and then the credentials';

type Place = Omit<Login, 'credential'>;

/** One login got a 403 from the registry itself. */
class Forbidden extends UndecidedError {}

/** No login was accepted. */
export class AccessRefused extends UndecidedError {
  /** True if some login got a plain 403, which a few registries also send for a tag that does not exist. */
  readonly wasForbidden: boolean;

  constructor(message: string, causes: readonly UndecidedError[], kind: ErrorKind) {
    // A login that could not be tried, as when a cloud gives no token, has a remedy of its own.
    const remedy = FIREWALL.test(message) ? FIREWALL_REMEDY : (causes.find(allowsFallback) ?? causes[0])?.remedy;
    super('unauthorized', message, { kind, remedy });
    this.wasForbidden =
      kind === 'definitive' && !FIREWALL.test(message) && causes.some((cause) => cause instanceof Forbidden);
  }
}

const isRefusal = ({ status }: HttpResponse): boolean => status === 401 || status === 403;

/** Sends requests to a registry's API, negotiating the scheme and authentication. */
export class RegistryApi {
  readonly #http: HttpClient;
  readonly #tokens: Tokens;
  readonly #hosts = new LRUCache<string, HostMemory>({ max: 4096, ttl: 3_600_000 });
  /**
   * The index of the login that last worked, per repository and `Caller` (a set of logins and registry settings). It is
   * tried first.
   */
  readonly #lastGoodLogin = new LRUCache<string, number>({ max: 4096, ttl: 600_000 });

  constructor(http: HttpClient, tokens: Tokens) {
    this.#http = http;
    this.#tokens = tokens;
  }

  memoryOf({ registries }: Caller, { host, insecure }: Endpoint): HostMemory {
    return getOrCreate(this.#hosts, `${registries.id} ${host} ${String(insecure)}`, () => ({}));
  }

  /**
   * Sends a request with each matching login in turn, as the kubelet does, and then anonymously. Returns the first 200.
   * The login that worked last time goes first, and its response, such as a 404, is returned even if it is not a 200.
   * Another login's 404 or the like is returned only if each of the rest got such a response too, or was plainly
   * refused.
   *
   * Never returns a 401 or 403: refusals are thrown as `unauthorized`. A 429 or 5xx is thrown once the other logins
   * have been tried. Any other error, such as a timeout, is thrown at once.
   */
  async request(caller: Caller, endpoint: Endpoint, request: ApiRequest): Promise<HttpResponse> {
    const place = { caller, endpoint };
    const credentials = await this.#whileLoggingIn(place, Promise.resolve(caller.keychain.lookup(endpoint)));
    const key = `${callerId(caller)} ${endpoint.name}`;
    const lastGood = this.#lastGoodLogin.get(key);
    const order = [...[...credentials, undefined].entries()].sort(
      ([a], [b]) => Number(b === lastGood) - Number(a === lastGood),
    );

    const errors: UndecidedError[] = [];
    let miss: HttpResponse | undefined;
    for (const [index, source] of order) {
      // An anonymous attempt is useful only if the registry has accepted no login.
      if (!source && wasLoginAccepted(miss, errors)) continue;
      const result = await this.#attempt(place, source, request, (renewal) => order.push([index, renewal]));
      if (result instanceof UndecidedError) errors.push(result);
      else if (result?.status === 200 || (result && index === lastGood)) {
        if (!isWebPage(result)) this.#lastGoodLogin.set(key, index);
        return result;
      }
      // Try the next login: some registries return 404 to a login that has no access to the repository.
      else miss ??= result;
    }
    const failure = errors.find(({ code }) => code !== 'unauthorized');
    // If another login got a response, the registry is not down, so `onError: allow` must not admit the image on this
    // failure.
    if (failure) throw miss ? toError(withoutOutage(toUndecided(failure))) : failure;
    // A login that failed for a passing reason, such as a load balancer's error page, might have found what the other
    // logins did not. Their 404 is then not final.
    const kind = errors.some(allowsFallback) ? 'inconclusive' : 'definitive';
    if (miss && kind === 'definitive') return miss;
    throw new AccessRefused(explainRefusal(errors, credentials, place), errors, kind);
  }

  /**
   * Sends the request with one login. A refusal, a 429, a 5xx or a failure to fetch a deferred credential (a cloud
   * token that is fetched on first use) is returned as an error, because another login might succeed. Other errors are
   * thrown. Returns undefined if a deferred credential turns out not to exist. If a refused login can be renewed,
   * `tryLast` is given that renewal, so that no login at hand has to wait for it.
   */
  async #attempt(
    place: Place,
    source: Credential | DeferredCredential | undefined,
    request: ApiRequest,
    tryLast: (renewal: DeferredCredential) => void,
  ): Promise<HttpResponse | UndecidedError | undefined> {
    if (typeof source !== 'function') return this.#attemptWith({ ...place, credential: source }, request);
    const credential = await this.#whileLoggingIn(place, source(jobOf(place.caller))).catch((error: unknown) =>
      toError(toUndecided(error)),
    );
    if (!credential || credential instanceof UndecidedError) return credential;
    const result = await this.#attemptWith({ ...place, credential }, request);
    const isRefused = result instanceof UndecidedError && result.code === 'unauthorized';
    if (isRefused && credential.renew) tryLast(() => renewalOf(credential));
    return result;
  }

  #whileLoggingIn<T>({ caller, endpoint }: Place, login: Promise<T>): Promise<T> {
    const what = `a login for ${endpoint.host} from the cloud, a credential provider or a credential helper`;
    const remedy = "Check that program, or that Countersign can reach the cloud's identity service";
    return this.#http.waits.during(caller, { what, remedy }, login);
  }

  async #attemptWith(login: Login, request: ApiRequest): Promise<HttpResponse | UndecidedError> {
    const withAdvice = (reason: string): string =>
      FIREWALL.test(reason) ? reason : [reason, login.credential?.advice].filter(Boolean).join(': ');
    try {
      const response = await this.#requestAs(login, request);
      if (!isRefusal(response)) return response;
      const { host, path } = login.endpoint;
      const reason = `${host} refused access to ${path} (${response.status}${response.complaint})`;
      if (isErrorPage(response))
        return new UndecidedError('unauthorized', reason, { kind: 'inconclusive', remedy: PAGE_REMEDY });
      return new (response.status === 403 ? Forbidden : UndecidedError)('unauthorized', withAdvice(reason));
    } catch (error) {
      if (error instanceof UndecidedError && error.code === 'unauthorized')
        return allowsFallback(error) ? error : new UndecidedError('unauthorized', withAdvice(error.message), error);
      if (error instanceof HttpStatusError) return error;
      throw error;
    }
  }

  /**
   * Sends the request, and once more if a challenge yields a new Authorization header. A challenge from a host that the
   * registry redirected to never gets the login's credentials.
   */
  async #requestAs(login: Login, request: ApiRequest): Promise<HttpResponse> {
    const memory = this.memoryOf(login.caller, login.endpoint);
    const offered = await this.#preemptiveAuthorization(login, memory);
    let response = await this.send(login, request, offered);

    const challenge = isFromOtherHost(response, login)
      ? undefined
      : (challengeIn(response) ?? (await this.#hiddenChallenge(login, response, offered)));
    if (challenge) {
      // Cache the challenge for the whole host, without its `scope` parameter, which is specific to this repository.
      memory.challenge = {
        ...challenge,
        parameters: new Map([...challenge.parameters].filter(([name]) => name !== 'scope')),
      };
      const authorization = await this.#tokens.authorization(login, challenge, offered);
      if (authorization !== offered) response = await this.send(login, request, authorization);
    }
    return isFromOtherHost(response, login) ? this.#retryAnonymously(login, request, response) : response;
  }

  /**
   * Returns the challenge at `/v2/` if a request without Authorization failed in a way that logging in might fix. Some
   * registries send a challenge only there (podman always requests it first), and a bare 401, 403 or 404 elsewhere.
   */
  #hiddenChallenge(
    login: Login,
    { status }: HttpResponse,
    offered: string | undefined,
  ): Promise<Challenge | undefined> | undefined {
    const mayHide = status === 401 || (login.credential !== undefined && (status === 403 || status === 404));
    if (offered !== undefined || !mayHide) return undefined;
    const memory = this.memoryOf(login.caller, login.endpoint);
    const { namespace } = login.caller;
    if (memory.rootChallenge && (memory.rootAskedBy ?? namespace) === namespace) return memory.rootChallenge;
    memory.rootAskedBy = namespace;
    return (memory.rootChallenge = this.send(login, { method: 'GET', path: '/v2/', limit: 'manifestBytes' }).then(
      (response) => {
        if (memory.rootAskedBy === namespace) memory.rootAskedBy = undefined;
        // Do not cache a response that a load balancer sent while the registry was down, or it would outlive the
        // outage.
        if (!isRegistryRoot(response)) memory.rootChallenge = undefined;
        return isFromOtherHost(response, login) ? undefined : challengeIn(response);
      },
      (error: unknown) => {
        memory.rootChallenge = undefined;
        throw error;
      },
    ));
  }

  /**
   * Handles a Bearer challenge from a redirect target by retrying there with an anonymous token. The registry's
   * credentials are never sent. Any other response is returned unchanged.
   */
  async #retryAnonymously(
    { caller, endpoint }: Login,
    request: ApiRequest,
    response: HttpResponse,
  ): Promise<HttpResponse> {
    const challenge = challengeIn(response);
    if (challenge?.scheme !== 'bearer') return response;
    const { url } = response;
    const path = /^\/v2\/(.+)\/(?:manifests|blobs|referrers)\/[^/]+$/.exec(url.pathname)?.[1] ?? endpoint.path;
    const target = { host: url.host, path, name: `${url.host}/${path}`, insecure: endpoint.insecure };
    const authorization = await this.#tokens.authorization(
      { caller, endpoint: target, credential: undefined },
      challenge,
    );
    return this.#http.send({
      ...request,
      url,
      headers: { accept: request.accept, authorization },
      caller,
      registry: endpoint,
    });
  }

  async #preemptiveAuthorization(login: Login, memory: HostMemory): Promise<string | undefined> {
    try {
      return memory.challenge && (await this.#tokens.authorization(login, memory.challenge));
    } catch (error) {
      // The cached challenge may be stale, or another repository's. A request without a token will get the right one.
      memory.challenge = undefined;
      if (isOutage(error)) throw error;
      return undefined;
    }
  }

  /**
   * Sends a request with the given Authorization header, and does not handle challenges. As in podman, an insecure
   * registry is tried over TLS first and then over plain HTTP. Any other registry is never downgraded.
   */
  async send(
    { caller, endpoint, credential }: Login,
    request: ApiRequest,
    authorization?: string,
  ): Promise<HttpResponse> {
    const memory = this.memoryOf(caller, endpoint);
    const over = async (scheme: 'https' | 'http'): Promise<HttpResponse> => {
      const url = new URL(`${scheme}://${apiHost(endpoint)}${request.path}`);
      const headers = { accept: request.accept, authorization };
      const response = await this.#http.send({
        ...request,
        url,
        headers,
        caller,
        registry: endpoint,
        loginId: loginIdOf(credential),
      });
      memory.scheme = scheme;
      return response;
    };
    const known = memory.scheme;
    try {
      return await over(known ?? 'https');
    } catch (error) {
      if (!endpoint.insecure || !(error instanceof ConnectionFailure)) throw error;
      memory.scheme = undefined;
      if (known) throw error;
      return over('http');
    }
  }
}

/**
 * A registry may withdraw a login long before it expires, as ACR does when its kind of permissions changes. Returns
 * undefined unless a different login comes soon. That one is not renewed in its turn.
 */
async function renewalOf({ renew, password }: Credential): Promise<Credential | undefined> {
  const asking = Promise.resolve(renew?.()).catch(() => undefined);
  const renewed = await within(asking, RENEWAL_WAIT_MS, () => undefined);
  return renewed && renewed.password !== password ? { ...renewed, renew: undefined } : undefined;
}

/** True if some login got a response other than a refusal: a miss such as a 404, or a 429 or 5xx. */
function wasLoginAccepted(miss: HttpResponse | undefined, errors: readonly UndecidedError[]): boolean {
  return miss !== undefined || errors.some((error) => error instanceof HttpStatusError);
}

/**
 * Builds the message for when every login failed. It always gives the first login's reason. Later reasons that end in
 * an HTTP status, such as "(401)", add little and are omitted.
 */
function explainRefusal(refusals: readonly Error[], logins: readonly unknown[], { caller, endpoint }: Place): string {
  const reasons = new Set(refusals.map(({ message }) => message));
  const informative = [...reasons].filter((reason, index) => index === 0 || !/\(\d+(?:: ".*")?\)$/.test(reason));
  const hasCloudLogin = logins.some((login) => typeof login === 'function');
  const flag =
    !hasCloudLogin &&
    cloudRegistryOf(endpoint.host) &&
    `to log in with a cloud identity, give --cloud-login ${endpoint.host}`;
  const tried = logins.length > 0 ? 'every matching login was tried' : 'no login matches it';
  return [...informative, tried, caller.keychain.problem, flag].filter(Boolean).join('; ');
}

function challengeIn(response: HttpResponse): Challenge | undefined {
  return response.status === 401 ? preferredChallenge(header(response, 'www-authenticate')) : undefined;
}

function isFromOtherHost({ url }: HttpResponse, { endpoint }: Login): boolean {
  return url.host !== new URL(`${url.protocol}//${apiHost(endpoint)}`).host;
}

function apiHost({ host }: Endpoint): string {
  return host === DOCKER_HUB ? 'registry-1.docker.io' : host;
}
