import { execFile } from 'node:child_process';
import { readFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import path from 'node:path';
import { isUnder } from '../policy/scope-names.ts';
import { getOrCreate } from '../support/maps.ts';
import { ANONYMOUS, type Credential, type Keychain, readAuthEntryWithToken } from './keychain.ts';
import { DOCKER_HUB, foldHost, type Repository } from '../image/reference.ts';
import { parseStrictJson } from '../parse/strict-json.ts';
import { digAnyCase, digString, digStrings, isObject, tryParseJson } from '../parse/values.ts';
import { isMissingFile, located, systemCodeOf } from '../support/errors.ts';
import { decodeText, quote } from '../support/text.ts';

const HELPER_TIMEOUT_MS = 15_000;

/** Loads this machine's podman and Docker credentials. Files are searched in podman's order. */
export async function loadLocalLogins(env: NodeJS.ProcessEnv, warn: (message: string) => void): Promise<Keychain> {
  const configs = (await Promise.all(loginFiles(env).map(readConfig))).filter((config) => config !== undefined);
  if (configs.length === 0) return ANONYMOUS;
  const helperResults = new Map<string, Promise<Credential | undefined>>();

  const fromConfig = async (config: unknown, repository: Repository): Promise<Credential | undefined> => {
    const ask = (helper: string): Promise<Credential | undefined> =>
      getOrCreate(helperResults, `${helper} ${repository.host}`, () => askHelper(helper, repository.host, env, warn));
    const helper = Object.entries(digStrings(config, 'credHelpers')).find(
      ([key]) => hostOf(key) === repository.host,
    )?.[1];
    if (helper) return ask(helper);
    const defaultHelper = digString(config, 'credsStore');
    return storedCredential(config, repository) ?? (defaultHelper ? ask(defaultHelper) : undefined);
  };

  return {
    id: 'local',
    lookup: async (repository) =>
      (await Promise.all(configs.map((config) => fromConfig(config, repository)))).filter((each) => each !== undefined),
  };
}

function loginFiles(env: NodeJS.ProcessEnv): string[] {
  if (env.REGISTRY_AUTH_FILE) return [env.REGISTRY_AUTH_FILE];
  const home = env.HOME ?? homedir();
  return [
    env.XDG_RUNTIME_DIR
      ? path.join(env.XDG_RUNTIME_DIR, 'containers/auth.json')
      : `/run/containers/${process.getuid?.() ?? 0}/auth.json`,
    path.join(env.XDG_CONFIG_HOME ?? path.join(home, '.config'), 'containers/auth.json'),
    path.join(env.DOCKER_CONFIG ?? path.join(home, '.docker'), 'config.json'),
  ];
}

async function readConfig(file: string): Promise<unknown> {
  try {
    const text = decodeText(await readFile(file));
    return text.trim() === '' ? undefined : parseStrictJson(text);
  } catch (error) {
    if (isMissingFile(error) || systemCodeOf(error) === 'EACCES') return undefined;
    throw located(file, error);
  }
}

/** Returns the most specific `auths` entry: for the repository, else its nearest parent path, else its host. */
function storedCredential(config: unknown, { name }: Repository): Credential | undefined {
  const auths = digAnyCase(config, 'auths');
  const matching = Object.entries(isObject(auths) ? auths : {})
    .map(([key, entry]) => ({
      scope: key.includes('://') ? hostOf(key) : key.replace(/^[^/]*/, foldHost).replace(/\/+$/, ''),
      entry,
    }))
    .filter(({ scope }) => isUnder(name, scope))
    .sort((a, b) => b.scope.length - a.scope.length);
  return matching.flatMap(({ entry }) => readAuthEntryWithToken(entry) ?? [])[0];
}

function hostOf(key: string): string {
  return foldHost(key.replace(/^https?:\/\//, '').replace(/\/.*/, ''));
}

function askHelper(
  name: string,
  host: string,
  env: NodeJS.ProcessEnv,
  warn: (message: string) => void,
): Promise<Credential | undefined> {
  if (!/^[\w.-]+$/.test(name)) {
    warn(`${quote(name)} is not the name of a credential helper`);
    return Promise.resolve(undefined);
  }
  const command = `docker-credential-${name}`;
  return new Promise((resolve) => {
    const child = execFile(command, ['get'], { env, timeout: HELPER_TIMEOUT_MS }, (error, stdout) => {
      // A helper's output may hold a secret, so it is never included in a message.
      if (error && !/credentials not found/i.test(stdout))
        warn(`${command} gave no login for ${host} (${String(error.code ?? error.signal)})`);
      const output = error ? undefined : tryParseJson(stdout);
      const username = digString(output, 'Username') ?? '';
      const password = digString(output, 'Secret');
      resolve(
        password ? { username, password, identityToken: username === '<token>' ? password : undefined } : undefined,
      );
    });
    child.stdin?.on('error', () => undefined).end(host === DOCKER_HUB ? 'https://index.docker.io/v1/' : host);
  });
}
