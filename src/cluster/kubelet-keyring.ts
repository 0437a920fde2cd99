import { type Credential, type Keychain, readAuthEntry } from '../image/keychain.ts';
import { foldHost, type Repository, splitHost } from '../image/reference.ts';
import { digAnyCase, digString, isObject, tryParseJson } from '../parse/values.ts';
import { contentId } from '../support/bytes.ts';
import { decodeText } from '../support/text.ts';

interface Login {
  readonly key: string;
  readonly labels: readonly string[];
  readonly port: string;
  readonly path: string;
  readonly credential: Credential;
}

const LOGINS_TRIED_PER_SECRET = 8;

/** The logins in a pull Secret, matched to images as the kubelet matches them. Undefined if it holds none. */
export function keychainOfSecret(secret: unknown): (Keychain & { readonly bytes: number }) | undefined {
  const isOldStyle = digString(secret, 'type') === 'kubernetes.io/dockercfg';
  if (!isOldStyle && digString(secret, 'type') !== 'kubernetes.io/dockerconfigjson') return undefined;
  const encoded = digString(secret, 'data', isOldStyle ? '.dockercfg' : '.dockerconfigjson') ?? '';
  const config = tryParseJson(decodeText(Buffer.from(encoded, 'base64'), { lossy: true }));
  const auths = isOldStyle ? config : digAnyCase(config, 'auths');
  if (!isObject(auths)) return undefined;
  // In reverse order, a longer path comes before its prefix.
  const logins = Object.entries(auths)
    .flatMap(([key, entry]) => toLogin(key, readAuthEntry(entry)) ?? [])
    .sort((a, b) => (a.key < b.key ? 1 : -1));
  return {
    id: contentId(encoded),
    bytes: 4 * encoded.length,
    lookup: (repository) =>
      logins
        .filter((login) => covers(login, repository))
        .slice(0, LOGINS_TRIED_PER_SECRET)
        .map(({ credential }) => credential),
  };
}

function toLogin(written: string, credential: Credential | undefined): Login | undefined {
  const [host = '', ...segments] = written.replace(/^https?:\/\//, '').split('/');
  const path = segments.join('/').replace(/^v[12]\//, '');
  const [hostname, port = ''] = splitHost(foldHost(host));
  return credential && { key: `${host}/${path}`, labels: hostname.split('.'), port, path, credential };
}

function covers({ labels, port, path }: Login, repository: Repository): boolean {
  const [hostname, actualPort = ''] = splitHost(repository.host);
  const actual = hostname.split('.');
  return (
    port === actualPort &&
    repository.path.startsWith(path) &&
    labels.length === actual.length &&
    labels.every((pattern, index) => matchesGlob(pattern, actual[index] ?? ''))
  );
}

function matchesGlob(pattern: string, label: string): boolean {
  const [first = '', ...parts] = pattern.split('*');
  const last = parts.pop();
  if (last === undefined) return pattern === label;
  let offset = first.length;
  for (const part of parts) {
    offset = label.indexOf(part, offset);
    if (offset < 0) return false;
    offset += part.length;
  }
  return label.startsWith(first) && label.endsWith(last) && offset <= label.length - last.length;
}
