import { LRUCache } from 'lru-cache';
import { DOCKER_HUB, type Endpoint } from '../image/reference.ts';
import { UndecidedError } from '../image/verdict.ts';
import { getOrCreate } from '../parse/values.ts';
import { type Challenge, preferredChallenge } from './auth/challenge.ts';
import type { Login, Tokens } from './auth/tokens.ts';
import { type Caller, callerId } from './caller.ts';
import type { HttpClient } from './http/client.ts';
import { ConnectionFailure, type Exchange, header, type Reply } from './http/exchange.ts';

export interface ApiRequest extends Pick<Exchange, 'method' | 'limit' | 'maxBytes'> {
  readonly path: string;
  readonly accept?: string;
}

/** What has been learnt about a registry, to save round trips. */
export interface HostMemory {
  scheme?: 'https' | 'http' | undefined;
  challenge?: Challenge | undefined;
  hasReferrersApi?: boolean;
}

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

  /** Tries each matching login and then none. The answer is never a 401 or a 403. */
  async request(caller: Caller, endpoint: Endpoint, request: ApiRequest): Promise<Reply> {
    const credentials = await caller.keychain.lookup(endpoint);
    const key = `${callerId(caller)} ${endpoint.name}`;
    const lastGood = this.#lastGoodLogin.get(key) ?? 0;
    const order = [...[...credentials, undefined].entries()].sort(
      ([a], [b]) => Number(b === lastGood) - Number(a === lastGood),
    );
    let refusal = '';
    for (const [index, credential] of order) {
      try {
        const reply = await this.#requestAs({ caller, endpoint, credential }, request);
        if (index !== lastGood && reply.status === 200) this.#lastGoodLogin.set(key, index);
        if (!isRefusal(reply)) return reply;
        refusal ||= `${endpoint.host} refused access to ${endpoint.path} (${reply.status})`;
      } catch (error) {
        if (!(error instanceof UndecidedError) || error.code !== 'unauthorized') throw error;
        refusal ||= error.message;
      }
    }
    const tried = credentials.length > 0 ? 'every matching login was tried' : 'no login matches it';
    throw new UndecidedError('unauthorized', [refusal, tried, caller.keychain.problem].filter(Boolean).join('; '));
  }

  async #requestAs(login: Login, request: ApiRequest): Promise<Reply> {
    const { caller, endpoint } = login;
    const memory = this.memoryOf(caller, endpoint);
    const offered = await this.#preemptiveAuthorization(login, memory);
    const reply = await this.send(caller, endpoint, request, offered);
    // A challenge from a host that the registry redirected to must not draw out the registry's credentials.
    const isOwnChallenge =
      reply.status === 401 && reply.url.host === new URL(`${reply.url.protocol}//${apiHost(endpoint)}`).host;
    const challenge = isOwnChallenge ? preferredChallenge(header(reply, 'www-authenticate')) : undefined;
    if (!challenge) return reply;
    // The scope is this repository's, and the rest serves the whole host.
    memory.challenge = {
      ...challenge,
      parameters: new Map([...challenge.parameters].filter(([name]) => name !== 'scope')),
    };
    const answer = await this.#tokens.authorization(login, challenge, offered);
    return answer === offered ? reply : this.send(caller, endpoint, request, answer);
  }

  async #preemptiveAuthorization(login: Login, memory: HostMemory): Promise<string | undefined> {
    try {
      return memory.challenge && (await this.#tokens.authorization(login, memory.challenge));
    } catch (error) {
      // The challenge may be out of date, or another repository's; a bare request draws the right one.
      memory.challenge = undefined;
      if (error instanceof UndecidedError && error.outage) throw error;
      return undefined;
    }
  }

  /** One request. As in podman, an insecure registry is tried over TLS first and then over plain HTTP. */
  async send(caller: Caller, endpoint: Endpoint, request: ApiRequest, authorization?: string): Promise<Reply> {
    const memory = this.memoryOf(caller, endpoint);
    const over = async (scheme: 'https' | 'http'): Promise<Reply> => {
      const url = new URL(`${scheme}://${apiHost(endpoint)}${request.path}`);
      const headers = { accept: request.accept, authorization };
      const reply = await this.#http.send({ ...request, url, headers, caller, registry: endpoint });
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

function apiHost({ host }: Endpoint): string {
  return host === DOCKER_HUB ? 'registry-1.docker.io' : host;
}
