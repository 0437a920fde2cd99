// How the kubelet matches the keys of a pull Secret, and the patterns of a credential provider, to an image.
import type { JsonObject } from '../parse/values.ts';
import { type Credential, readAuthEntry } from './keychain.ts';
import { foldHost, type Repository, splitHost } from '../image/reference.ts';

export interface LoginPattern {
  readonly labels: readonly string[];
  readonly port: string;
  readonly path: string;
}

export function parseLoginPattern(written: string): LoginPattern {
  const [host = '', ...segments] = written.replace(/^https?:\/\//, '').split('/');
  const [hostname, port = ''] = splitHost(foldHost(host));
  return { labels: hostname.split('.'), port, path: segments.join('/').replace(/^v[12]\//, '') };
}

/** True if the ports are equal, the path is a plain prefix, and each host label matches. `*` never spans a dot. */
export function matchesRepository({ labels, port, path }: LoginPattern, repository: Repository): boolean {
  const [hostname, actualPort = ''] = splitHost(repository.host);
  const actual = hostname.split('.');
  return (
    port === actualPort &&
    repository.path.startsWith(path) &&
    labels.length === actual.length &&
    labels.every((pattern, index) => matchesGlob(pattern, actual[index] ?? ''))
  );
}

/** Parses an `auths` map. Returns a function that lists a repository's credentials, the most specific first. */
export function kubeletLogins(auths: JsonObject): (repository: Repository) => Credential[] {
  const logins = Object.entries(auths)
    .map(([written, entry]) => ({
      key: written.replace(/^https?:\/\//, ''),
      pattern: parseLoginPattern(written),
      credential: readAuthEntry(entry),
    }))
    // Sort in descending order, so that a longer path comes before its prefix.
    .sort((a, b) => (a.key < b.key ? 1 : -1));
  return (repository) =>
    logins.flatMap(({ pattern, credential }) =>
      credential && matchesRepository(pattern, repository) ? credential : [],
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
