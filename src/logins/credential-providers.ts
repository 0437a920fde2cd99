// Runs kubelet credential provider plugins. Their output holds credentials, so it is never included in a message.
import { execFile } from 'node:child_process';
import { access, constants, readdir, readFile, stat } from 'node:fs/promises';
import path from 'node:path';
import { LRUCache } from 'lru-cache';
import * as z from 'zod';
import { LOGIN_PAUSE_MS } from '../cloud/expiring.ts';
import { Budget } from '../concurrency/budget.ts';
import { Job } from '../concurrency/job.ts';
import { getOrCreate } from '../support/maps.ts';
import type { Credential, DeferredCredential, Keychain } from './keychain.ts';
import { kubeletLogins, type LoginPattern, matchesRepository, parseLoginPattern } from './kubelet-patterns.ts';
import type { Repository } from '../image/reference.ts';
import { UndecidedError } from '../image/verdict.ts';
import { parseDuration } from '../parse/duration.ts';
import { parseYaml } from '../parse/strict-yaml.ts';
import { dig, digStrings, isObject, tryParseJson } from '../parse/values.ts';
import { fields, nonEmptyList, text, validate } from '../policy/schema/validate.ts';
import { at, located } from '../support/errors.ts';
import { decodeText } from '../support/text.ts';

const API_VERSION = /^credentialprovider\.kubelet\.k8s\.io\/v1(?:alpha1|beta1)?$/;
const PLUGIN_TIMEOUT_MS = 60_000;
/** How many of the logins that one plugin gives for an image are tried. */
const MAX_LOGINS = 8;

const providerSchema = fields({
  name: text.regex(/^(?!\.\.?$)[^/\\ ]+$/, 'this must be the name of a file in the plugin folder'),
  matchImages: nonEmptyList(text),
  defaultCacheDuration: text,
  apiVersion: text.regex(API_VERSION, 'expected credentialprovider.kubelet.k8s.io/v1'),
  args: z.array(z.string()).nullish(),
  env: z.array(fields({ name: text, value: z.string() })).nullish(),
  tokenAttributes: z.undefined("Countersign logs in as itself, and never with a pod's token").optional(),
});
const configSchema = fields({
  apiVersion: text,
  kind: z.literal('CredentialProviderConfig'),
  providers: nonEmptyList(providerSchema),
});

/**
 * Loads a CredentialProviderConfig from `config`, which is a file or a folder of files. `folder` holds the plugins.
 * Throws if the config is invalid or a plugin is not executable.
 */
export async function loadCredentialProviders(config: string, folder: string): Promise<Keychain> {
  const plugins: Plugin[] = [];
  try {
    const names = (await stat(config)).isDirectory()
      ? (await readdir(config)).filter((name) => /\.(?:ya?ml|json)$/.test(name))
      : [''];
    for (const name of names.sort()) {
      const { providers } = validate(configSchema, parseYaml(decodeText(await readFile(path.join(config, name)))));
      plugins.push(...providers.map((provider) => new Plugin(provider, path.resolve(folder, provider.name))));
    }
    for (const { file } of plugins) await access(file, constants.X_OK);
  } catch (error) {
    throw located(config, error);
  }
  return {
    id: 'providers',
    lookup: (endpoint) =>
      plugins.filter((plugin) => plugin.serves(endpoint)).flatMap((plugin) => plugin.loginsFor(endpoint)),
  };
}

type Logins = ReturnType<typeof kubeletLogins>;

class Plugin {
  readonly file: string;
  readonly #provider: z.infer<typeof providerSchema>;
  readonly #patterns: readonly LoginPattern[];
  readonly #defaultMs: number;
  /** Responses, keyed according to their `cacheKeyType`: by repository, by host, or by '' for Global. */
  readonly #cache = new LRUCache<string, Logins>({ max: 4096 });
  readonly #recentHosts = new LRUCache<string, true>({ max: 4096, ttl: LOGIN_PAUSE_MS });
  readonly #running = new Map<string, Promise<Logins>>();
  /** Bounds concurrent plugin processes, because pod authors choose the images that trigger them. */
  readonly #runsByHost = new Budget({ total: 4, share: 1 });
  readonly #runsByNamespace = new Budget({ total: Infinity, share: 2 });

  constructor(provider: z.infer<typeof providerSchema>, file: string) {
    this.file = file;
    this.#provider = provider;
    this.#patterns = provider.matchImages.map(parseLoginPattern);
    this.#defaultMs = at('defaultCacheDuration', () => parseDuration(provider.defaultCacheDuration));
  }

  serves(repository: Repository): boolean {
    return this.#patterns.some((pattern) => matchesRepository(pattern, repository));
  }

  /**
   * Returns the logins for a repository, each fetched when it is tried. How many there are is known only once the plugin
   * has run, so the list has a fixed length, and its last places may turn out to be empty.
   */
  loginsFor(repository: Repository): DeferredCredential[] {
    let answer: Promise<Logins> | undefined;
    const loginAt = async (index: number, logins: Promise<Logins>): Promise<Credential | undefined> => {
      const credential = (await logins)(repository)[index];
      const advice = `the login came from the credential provider ${this.#provider.name}`;
      return (
        credential && {
          ...credential,
          advice,
          renew: () => loginAt(index, this.#answerFor(repository, new Job(), true)),
        }
      );
    };
    return Array.from(
      { length: MAX_LOGINS },
      (_, index) => (job) => loginAt(index, (answer ??= this.#answerFor(repository, job))),
    );
  }

  /** After a refusal the plugin runs again, whatever is cached, unless it has only just run for this host. */
  async #answerFor(repository: Repository, job = new Job(), wasRefused = false): Promise<Logins> {
    const { name, host } = repository;
    const cached = (): Logins | undefined => {
      if (wasRefused && !this.#recentHosts.has(host)) return undefined;
      return this.#cache.get(name) ?? this.#cache.get(host) ?? this.#cache.get('');
    };
    // Run the plugin for one repository of a host at a time: its response often covers the host's other repositories,
    // which then find it in the cache.
    const run = (): Promise<Logins> =>
      this.#runsByHost
        .run(new Job(host), 1, async () => cached() ?? this.#ask(repository))
        .finally(() => this.#running.delete(name));
    if (wasRefused && this.#recentHosts.has(host)) return cached() ?? (() => []);
    return cached() ?? this.#runsByNamespace.run(job, 1, () => getOrCreate(this.#running, name, run));
  }

  async #ask({ name, host }: Repository): Promise<Logins> {
    const { apiVersion } = this.#provider;
    const response = tryParseJson(
      await this.#run(JSON.stringify({ apiVersion, kind: 'CredentialProviderRequest', image: name })).finally(() =>
        this.#recentHosts.set(host, true),
      ),
    );
    const { kind, cacheKeyType = '', cacheDuration, apiVersion: responseVersion } = digStrings(response);
    const key = new Map(Object.entries({ Image: name, Registry: host, Global: '' })).get(cacheKeyType);
    if (kind !== 'CredentialProviderResponse' || responseVersion !== apiVersion || key === undefined)
      throw this.#failure('its answer is not a CredentialProviderResponse of its version, with a cacheKeyType');
    const auth = dig(response, 'auth');
    const logins = kubeletLogins(isObject(auth) ? auth : {});
    const ttl = Math.floor(cacheDuration === undefined ? this.#defaultMs : parseDuration(cacheDuration));
    if (ttl > 0) this.#cache.set(key, logins, { ttl });
    return logins;
  }

  #run(input: string): Promise<string> {
    const { args, env } = this.#provider;
    const added = Object.fromEntries((env ?? []).map(({ name, value }) => [name, value]));
    const options = { env: { ...process.env, ...added }, timeout: PLUGIN_TIMEOUT_MS, killSignal: 'SIGKILL' } as const;
    return new Promise((resolve, reject) => {
      const child = execFile(this.file, args ?? [], options, (error, stdout) =>
        error ? reject(this.#failure(`it ended with ${String(error.code ?? error.signal)}`)) : resolve(stdout),
      );
      child.stdin?.on('error', () => undefined).end(input);
    });
  }

  #failure(cause: string): UndecidedError {
    return new UndecidedError(
      'unauthorized',
      `the credential provider ${this.#provider.name} gave no login: ${cause}`,
      { kind: 'inconclusive', remedy: 'Run that plugin by hand to see why, since its output is never shown here' },
    );
  }
}
