// Manifests are parsed at least as strictly as any container runtime parses them, so that an index cannot show one set
// of entries to Countersign and another to the runtime that pulls it.
import { isDigest } from '../image/digest.ts';
import { type Platform, toPlatform } from '../image/platform.ts';
import { badResponse, pastLimit } from '../image/verdict.ts';
import { parseStrictJson } from '../parse/strict-json.ts';
import { digAsGo, digStrings, isObject } from '../parse/values.ts';
import { InputError, messageOf } from '../support/errors.ts';
import { LIMITS, PastLimitError } from '../support/limits.ts';

export interface Descriptor {
  readonly mediaType: string;
  readonly artifactType: string;
  readonly digest: string;
  readonly size: number;
  readonly annotations: Readonly<Record<string, string>>;
  readonly platform?: Platform | undefined;
}

export type Manifest =
  | { readonly kind: 'index'; readonly entries: readonly Descriptor[] }
  | { readonly kind: 'image'; readonly config: Descriptor | undefined };

export const OCI_INDEX = 'application/vnd.oci.image.index.v1+json';
const INDEX_TYPES = [OCI_INDEX, 'application/vnd.docker.distribution.manifest.list.v2+json'];
export const IMAGE_TYPES = [
  'application/vnd.oci.image.manifest.v1+json',
  'application/vnd.docker.distribution.manifest.v2+json',
];
export const MANIFEST_TYPES = [...INDEX_TYPES, ...IMAGE_TYPES];
export const MANIFEST_ACCEPT = MANIFEST_TYPES.join(', ');

/**
 * Parses an image manifest or index. Throws an error that no fallback may override if it is malformed or ambiguous:
 * invalid JSON, a duplicate key, a field such as `manifests` or `digest` given in two letter cases, an invalid
 * descriptor, or a document that is both an index and an image. Throws `limit-exceeded` if it is too deep or has too
 * many values or entries.
 *
 * It does not check the bytes against a digest, or validate an image's layers.
 */
export function parseImageManifest(bytes: Uint8Array, name: string): Manifest {
  return readDocument(bytes, name, (document) => {
    const entries = field(document, 'manifests');
    const config = field(document, 'config');
    const layers = field(document, 'layers');
    const mediaType = text(document, 'mediaType');
    const isIndex = entries !== undefined || INDEX_TYPES.includes(mediaType);
    if (isIndex && (config !== undefined || layers !== undefined || IMAGE_TYPES.includes(mediaType))) {
      throw new InputError('it is both an index and an image');
    }
    if (!isIndex) return { kind: 'image', config: config === undefined ? undefined : toDescriptor(config) };
    if (list(entries).length > LIMITS.indexWidth) throw new PastLimitError('indexWidth', 'the number of entries');
    return { kind: 'index', entries: list(entries).map(toDescriptor) };
  });
}

/**
 * Returns the `layers` or `manifests` array of a manifest that lists signatures. A malformed element is skipped, so
 * that it cannot hide a good signature. Throws if the document itself is malformed or exceeds a limit.
 */
export function parseListing(bytes: Uint8Array, name: string, key: 'layers' | 'manifests'): Descriptor[] {
  return readDocument(bytes, name, (document) =>
    list(field(document, key)).flatMap((entry) => {
      try {
        return [toDescriptor(entry)];
      } catch {
        return [];
      }
    }),
  );
}

export function parseConfigUser(bytes: Uint8Array, name: string): string {
  return readDocument(bytes, name, (document) => text(field(document, 'config') ?? {}, 'User'));
}

function readDocument<T>(bytes: Uint8Array, name: string, read: (document: unknown) => T): T {
  try {
    return read(parseStrictJson(bytes, 'manifestValues'));
  } catch (error) {
    throw error instanceof PastLimitError
      ? pastLimit(error.limit, name)
      : badResponse(`${name} is malformed: ${messageOf(error)}`);
  }
}

function toDescriptor(entry: unknown): Descriptor {
  const digest = text(entry, 'digest');
  if (!isDigest(digest)) throw new InputError('an entry has no valid digest');
  const platform = field(entry, 'platform');
  return {
    mediaType: text(entry, 'mediaType'),
    artifactType: text(entry, 'artifactType'),
    digest,
    size: Math.max(0, Number(field(entry, 'size')) || 0),
    annotations: digStrings(entry, 'annotations'),
    platform:
      platform === undefined
        ? undefined
        : toPlatform(text(platform, 'os'), text(platform, 'architecture'), text(platform, 'variant')),
  };
}

/** Reads a field ignoring letter case, as the runtimes' Go JSON decoder does. Throws if `holder` is not an object. */
function field(holder: unknown, name: string): unknown {
  if (!isObject(holder)) throw new InputError(`expected an object with "${name}"`);
  return digAsGo(holder, name);
}

function text(holder: unknown, name: string): string {
  const value = field(holder, name) ?? '';
  if (typeof value !== 'string') throw new InputError(`"${name}" is not a string`);
  return value;
}

function list(value: unknown): readonly unknown[] {
  if (value !== undefined && !Array.isArray(value)) throw new InputError('expected a list');
  return value ?? [];
}
