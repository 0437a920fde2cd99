// Every spelling of an image, such as `nginx` and `docker.io/library/nginx`, is normalised ("folded") to one name, so
// that another spelling cannot evade a policy scope.
import { isIPv4, isIPv6 } from 'node:net';
import { InputError } from '../support/errors.ts';
import { isDigest } from './digest.ts';

/** A repository in its one canonical spelling. */
export interface Repository {
  /** Lower case, with its port unless that is 443. */
  readonly host: string;
  readonly path: string;
  /** `host/path` */
  readonly name: string;
}

export interface Reference extends Repository {
  readonly tag?: string | undefined;
  readonly digest?: string | undefined;
}

/** `repo:tag@digest` */
export interface PinnedReference extends Reference {
  readonly tag: string;
  readonly digest: string;
}

/**
 * Where a repository is really fetched from, once the mirrors and `location` rewrites of registries.conf are applied.
 */
export interface Endpoint extends Repository {
  readonly insecure: boolean;
}

export const DOCKER_HUB = 'docker.io';
const DOCKER_HUB_ALIASES = new Set(['index.docker.io', 'registry-1.docker.io', 'registry.hub.docker.com']);

const LABEL = /^[a-z0-9](?:[a-z0-9-]*[a-z0-9])?$/;
const PATH_COMPONENT = /^[a-z0-9]+(?:(?:[._]|__|-+)[a-z0-9]+)*$/;
const TAG = /^\w[\w.-]{0,127}$/;
const MAX_NAME_LENGTH = 255;
/**
 * Matches an image ID or a prefix of one, for which containerd would run any cached image whose ID matches. Short
 * hexadecimal words such as `cafe` and `db2` are real image names, and do not match.
 */
const IMAGE_ID = /^(?:sha(?:256|384|512):[0-9a-f]+|[0-9a-f]{12,}|(?=.*\d)[0-9a-f]{6,})$/;

/**
 * Parses a reference as Docker does, and normalises its host and path. The tag and digest are both optional. Throws an
 * `InputError` if any part is malformed, the name is too long, or the text is an image ID.
 */
export function parseReference(text: string): Reference {
  const [named, digest] = cut(text, text.indexOf('@'));
  const colon = named.lastIndexOf(':');
  const [name, tag] = cut(named, colon > named.lastIndexOf('/') ? colon : -1);
  if (digest !== undefined && !isDigest(digest)) throw new InputError('the digest is malformed');
  if (tag !== undefined && !TAG.test(tag)) throw new InputError('the tag is malformed');
  if (IMAGE_ID.test(text)) throw new InputError('an image ID is not a reference');
  const { host, path, name: canonical } = parseRepository(name);
  return { host, path, name: canonical, tag, digest };
}

/** Like `parseReference`, but defaults to the tag `latest` if there is neither tag nor digest, as for a pod's image. */
export function parseImage(text: string): Reference {
  const reference = parseReference(text);
  return isBare(reference) ? { ...reference, tag: 'latest' } : reference;
}

export function parseBareRepository(text: string): Repository {
  const { host, path, name, tag, digest } = parseReference(text);
  if (tag !== undefined || digest !== undefined) throw new InputError('name a repository, with no tag or digest');
  return { host, path, name };
}

export function tryParseReference(text: string): Reference | undefined {
  try {
    return parseReference(text);
  } catch {
    return undefined;
  }
}

function parseRepository(name: string): Repository {
  if (name === '') throw new InputError('the name is empty');
  if (name.length > MAX_NAME_LENGTH) throw new InputError(`the name is longer than ${MAX_NAME_LENGTH} characters`);
  const [first, rest] = cut(name, name.indexOf('/'));
  const hasHost = rest !== undefined && isTakenForHost(first);
  const host = hasHost ? foldHost(first) : DOCKER_HUB;
  const written = hasHost ? rest : name;
  if (!isHost(host) || /[^\w.:[\]-]/.test(first)) throw new InputError('the registry host is malformed');
  if (/[A-Z]/.test(written)) throw new InputError('the repository name must be lower case');
  if (!isPath(written)) throw new InputError('the repository name is malformed');
  const path = host === DOCKER_HUB && !written.includes('/') ? `library/${written}` : written;
  return { host, path, name: `${host}/${path}` };
}

/** A path has no capitals, so the runtimes take a first part with one for a host, even if it has no dot. */
function isTakenForHost(firstPart: string): boolean {
  return looksLikeHost(firstPart) || /[A-Z]/.test(firstPart);
}

export function looksLikeHost(component: string): boolean {
  return component.includes('.') || component.includes(':') || component === 'localhost';
}

/**
 * Returns the name of an image written without a registry, such as `ubi9/nginx`, or undefined if it has a registry.
 * Runtimes differ in which registry they assume.
 */
export function shortNameOf(image: string): string | undefined {
  const [first, rest] = cut(image, image.indexOf('/'));
  return rest !== undefined && isTakenForHost(first) ? undefined : image.replace(/[:@].*/, '');
}

/** Splits `host:port`. An IPv6 address keeps its brackets. */
export function splitHost(host: string): [hostname: string, port: string | undefined] {
  return cut(host, host.indexOf(':', host.indexOf(']') + 1));
}

/**
 * Normalises a host: letter case, port 443, a port's leading zeros, IPv6 notation and Docker Hub's aliases. It does not
 * validate the host, or detect two DNS names for one server.
 */
export function foldHost(host: string): string {
  const folded = host
    .toLowerCase()
    .replace(/^\[[0-9a-f:]+\]/, (address) => URL.parse(`http://${address}`)?.hostname ?? address)
    .replace(/:0+(?=\d+$)/, ':')
    .replace(/:443$/, '');
  return DOCKER_HUB_ALIASES.has(folded) ? DOCKER_HUB : folded;
}

/**
 * True for a lower-case DNS name, dotted-quad IPv4 address or bracketed IPv6 address, with an optional port. Other
 * spellings of an IPv4 address are refused. This does not check whether the host may be dialled.
 */
export function isHost(host: string): boolean {
  const [hostname, port] = splitHost(host);
  if (port !== undefined && !(/^\d{1,5}$/.test(port) && Number(port) <= 65535)) return false;
  // Refuse IPv4-mapped addresses, which would be a second spelling of an IPv4 host.
  if (/^\[[0-9a-f:]+\]$/.test(hostname)) return isIPv6(hostname.slice(1, -1)) && !hostname.startsWith('[::ffff:');
  const labels = hostname.split('.');
  // Resolvers also accept forms such as 127.1 and 0x7f.0.0.1, so a numeric name must be a plain dotted quad.
  if (/^(?:\d+|0x[0-9a-f]*)$/.test(labels.at(-1) ?? '')) return isIPv4(hostname);
  return labels.every((label) => LABEL.test(label));
}

export function isLoopback(host: string): boolean {
  return /^(?:localhost|127\.\d+\.\d+\.\d+)(?::|$)/.test(host);
}

export function isPath(path: string): boolean {
  return path.split('/').every((component) => PATH_COMPONENT.test(component));
}

export function isBare(reference: Reference): boolean {
  return reference.tag === undefined && reference.digest === undefined;
}

/**
 * Splits `repo:tag@digest` into two references, with the digest first because that is what the container runtime pulls.
 * Any other image is returned alone.
 */
export function referencesOf(image: Reference): [Reference, ...Reference[]] {
  if (image.tag === undefined || image.digest === undefined) return [image];
  return [
    { ...image, tag: undefined },
    { ...image, digest: undefined },
  ];
}

export function formatReference({ name, tag, digest }: Reference): string {
  return name + (tag === undefined ? '' : `:${tag}`) + (digest === undefined ? '' : `@${digest}`);
}

/**
 * Like `formatReference`, for text that will be parsed as an image again. A host with no dot gets its port, without which
 * it would read as an account on Docker Hub.
 */
export function spellOut(reference: Reference): string {
  const { host, path } = reference;
  return formatReference(looksLikeHost(host) ? reference : { ...reference, name: `${host}:443/${path}` });
}

/** Appends `digest` to an image written by tag, keeping the author's spelling: `repo:tag@digest`. */
export function pinnedSpelling(written: string, digest: string): string {
  return `${written}${isBare(parseReference(written)) ? ':latest' : ''}@${digest}`;
}

function cut(text: string, index: number): [string, string | undefined] {
  return index < 0 ? [text, undefined] : [text.slice(0, index), text.slice(index + 1)];
}
