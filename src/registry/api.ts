import { LRUCache } from 'lru-cache';
import { cloudRegistryOf } from '../image/cloud-hosts.ts';
import type { Credential, DeferredCredential } from '../logins/keychain.ts';
import { DOCKER_HUB, type Endpoint } from '../image/reference.ts';
import {
  allowsFallback,
  type ErrorKind,
  isOutage,
  kindOf,
  toError,
  toUndecided,
  UndecidedError,
  withoutOutage,
} from '../image/verdict.ts';
import { getOrCreate } from '../support/maps.ts';
import { type Challenge, preferredChallenge } from './auth/challenge.ts';
import { type Login, loginIdOf, type Tokens } from './auth/tokens.ts';
import { type Caller, callerId } from './caller.ts';
import { isErrorPage, isRegistryRoot, isWebPage } from './front-end.ts';
import type { HttpClient } from './http/client.ts';
import { ConnectionFailure, type Exchange, HttpStatusError, header, type Reply } from './http/exchange.ts';

export interface ApiRequest extends Pick<Exchange, 'method' | 'limit' | 'maxBytes'> {
  readonly path: string;
  readonly accept?: string;
}

/** What has been learnt about a registry, to save round trips. */
export interface HostMemory {
  scheme?: 'https' | 'http' | undefined;
  challenge?: Challenge | undefined;
  /** The challenge at `/v2/`, once that has been asked for. */
  rootChallenge?: Promise<Challenge | undefined> | undefined;
  hasReferrersApi?: boolean;
}

type Place = Omit<Login, 'credential'>;

const isRefusal = ({ status }: Reply): boolean => status === 401 || status === 403;

/** Requests to a registry's API, with its scheme and authentication worked out. */
export class RegistryApi {
  readonly #http: HttpClient;
  readonly #tokens: Tokens;
  readonly #hosts = new LRUCache<string, HostMemory>({ max: 4096, ttl: 3_600_000 });
  /** Which of a caller's logins last worked for a repository. */
  readonly #lastGoodLogin = new LRUCache<string, number>({ max: 4096, ttl: 600_000 });

  constructor(http: HttpClient, tokens: Tokens) {
    this.#http = http;
    this.#tokens = tokens;
  }

  memoryOf({ registries }: Caller, { host, insecure }: Endpoint): HostMemory {
    return getOrCreate(this.#hosts, `${registries.id} ${host} ${String(insecure)}`, () => ({}));
  }

  /** Like the kubelet, this tries the next login after any failure. The answer is never a 401 or a 403. */
  async request(caller: Caller, endpoint: Endpoint, request: ApiRequest): Promise<Reply> {
    const credentials = await caller.keychain.lookup(endpoint);
    const key = `${callerId(caller)} ${endpoint.name}`;
    const lastGood = this.#lastGoodLogin.get(key);
    const order = [...[...credentials, undefined].entries()].sort(
      ([a], [b]) => Number(b === lastGood) - Number(a === lastGood),
    );

    const errors: UndecidedError[] = [];
    let miss: Reply | undefined;
    for (const [index, credential] of order) {
      // No login at all is worth a try only where the registry has taken none.
      if (!credential && (miss ?? errors.some((error) => error instanceof HttpStatusError))) continue;
      const result = await this.#attempt({ caller, endpoint }, credential, request);
      if (result instanceof UndecidedError) errors.push(result);
      else if (result?.status === 200 || (result && index === lastGood)) {
        if (!isWebPage(result)) this.#lastGoodLogin.set(key, index);
        return result;
      }
      // Some registries answer 404 to a login that may not see the repository.
      else miss ??= result;
    }
    const failure = errors.find(({ code }) => code !== 'unauthorized');
    // A registry that answers one login is not down, whatever it does with another.
    if (failure) throw miss ? toError(withoutOutage(toUndecided(failure))) : failure;
    // A login that could not be had might have seen what the others missed.
    const kind = errors.some(allowsFallback) ? 'inconclusive' : 'definitive';
    if (miss && kind === 'definitive') return miss;
    throw new UndecidedError('unauthorized', explainRefusal(errors, credentials, { caller, endpoint }), { kind });
  }

  /** Returns the errors that another login might not meet, and throws the others. Undefined if there is no login after all. */
  async #attempt(
    place: Place,
    source: Credential | DeferredCredential | undefined,
    request: ApiRequest,
  ): Promise<Reply | UndecidedError | undefined> {
    const credential =
      typeof source === 'function' ? await source().catch((error: unknown) => toError(toUndecided(error))) : source;
    if (credential instanceof UndecidedError || (source && !credential)) return credential;
    const refusal = (reason: string, kind: ErrorKind): UndecidedError =>
      new UndecidedError('unauthorized', [reason, credential?.advice].filter(Boolean).join(': '), { kind });
    try {
      const reply = await this.#requestAs({ ...place, credential }, request);
      const { host, path } = place.endpoint;
      return isRefusal(reply)
        ? refusal(
            `${host} refused access to ${path} (${reply.status}${reply.complaint})`,
            isErrorPage(reply) ? 'inconclusive' : 'definitive',
          )
        : reply;
    } catch (error) {
      if (error instanceof UndecidedError && error.code === 'unauthorized')
        return refusal(error.message, kindOf(error));
      if (error instanceof HttpStatusError) return error;
      throw error;
    }
  }

  async #requestAs(login: Login, request: ApiRequest): Promise<Reply> {
    const memory = this.memoryOf(login.caller, login.endpoint);
    const offered = await this.#preemptiveAuthorization(login, memory);
    let reply = await this.send(login, request, offered);

    const challenge = isFromElsewhere(reply, login)
      ? undefined
      : (challengeIn(reply) ?? (await this.#hiddenChallenge(login, reply, offered)));
    if (challenge) {
      // The scope is this repository's, and the rest serves the whole host.
      memory.challenge = {
        ...challenge,
        parameters: new Map([...challenge.parameters].filter(([name]) => name !== 'scope')),
      };
      const answer = await this.#tokens.authorization(login, challenge, offered);
      if (answer !== offered) reply = await this.send(login, request, answer);
    }
    return isFromElsewhere(reply, login) ? this.#answerAnonymously(login, request, reply) : reply;
  }

  /** Some registries challenge only at `/v2/`, which podman asks first, and elsewhere deny that anything exists. */
  #hiddenChallenge(
    login: Login,
    { status }: Reply,
    offered: string | undefined,
  ): Promise<Challenge | undefined> | undefined {
    const mayHide = status === 401 || (login.credential !== undefined && (status === 403 || status === 404));
    if (offered !== undefined || !mayHide) return undefined;
    const memory = this.memoryOf(login.caller, login.endpoint);
    return (memory.rootChallenge ??= this.send(login, { method: 'GET', path: '/v2/', limit: 'manifestBytes' }).then(
      (reply) => {
        // What a front end says during an outage must not be remembered after it.
        if (!isRegistryRoot(reply)) memory.rootChallenge = undefined;
        return isFromElsewhere(reply, login) ? undefined : challengeIn(reply);
      },
      (error: unknown) => {
        memory.rootChallenge = undefined;
        throw error;
      },
    ));
  }

  /** A host that the registry redirected to may want a token of its own. It never gets the registry's login. */
  async #answerAnonymously({ caller, endpoint }: Login, request: ApiRequest, reply: Reply): Promise<Reply> {
    const challenge = challengeIn(reply);
    if (challenge?.scheme !== 'bearer') return reply;
    const { url } = reply;
    const path = /^\/v2\/(.+)\/(?:manifests|blobs|referrers)\/[^/]+$/.exec(url.pathname)?.[1] ?? endpoint.path;
    const there = { host: url.host, path, name: `${url.host}/${path}`, insecure: endpoint.insecure };
    const authorization = await this.#tokens.authorization(
      { caller, endpoint: there, credential: undefined },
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
      // The challenge may be out of date, or another repository's; a bare request draws the right one.
      memory.challenge = undefined;
      if (isOutage(error)) throw error;
      return undefined;
    }
  }

  /** One request. As in podman, an insecure registry is tried over TLS first and then over plain HTTP. */
  async send({ caller, endpoint, credential }: Login, request: ApiRequest, authorization?: string): Promise<Reply> {
    const memory = this.memoryOf(caller, endpoint);
    const over = async (scheme: 'https' | 'http'): Promise<Reply> => {
      const url = new URL(`${scheme}://${apiHost(endpoint)}${request.path}`);
      const headers = { accept: request.accept, authorization };
      const reply = await this.#http.send({
        ...request,
        url,
        headers,
        caller,
        registry: endpoint,
        loginId: loginIdOf(credential),
      });
      memory.scheme = scheme;
      return reply;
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

/** The first refusal stands for all that say no more. */
function explainRefusal(refusals: readonly Error[], logins: readonly unknown[], { caller, endpoint }: Place): string {
  const reasons = new Set(refusals.map(({ message }) => message));
  const telling = [...reasons].filter((reason, index) => index === 0 || !/\(\d+(?:: ".*")?\)$/.test(reason));
  const hasCloudLogin = logins.some((login) => typeof login === 'function');
  const flag =
    !hasCloudLogin &&
    cloudRegistryOf(endpoint.host) &&
    `to log in with a cloud identity, give --cloud-login ${endpoint.host}`;
  const tried = logins.length > 0 ? 'every matching login was tried' : 'no login matches it';
  return [...telling, tried, caller.keychain.problem, flag].filter(Boolean).join('; ');
}

function challengeIn(reply: Reply): Challenge | undefined {
  return reply.status === 401 ? preferredChallenge(header(reply, 'www-authenticate')) : undefined;
}

function isFromElsewhere({ url }: Reply, { endpoint }: Login): boolean {
  return url.host !== new URL(`${url.protocol}//${apiHost(endpoint)}`).host;
}

function apiHost({ host }: Endpoint): string {
  return host === DOCKER_HUB ? 'registry-1.docker.io' : host;
}
