import { InputError } from '../support/errors.ts';
import { parseStrictJson } from './strict-json.ts';
import { parseYamlDocuments } from './strict-yaml.ts';
import { isObject, type JsonObject, tryParseJson } from './values.ts';

/** The objects in a manifest file, be it JSON or multi-document YAML, with Lists unpacked. */
export function kubernetesObjects(text: string): JsonObject[] {
  const documents = tryParseJson(text) === undefined ? parseYamlDocuments(text) : [parseStrictJson(text)];
  return documents.flatMap(unpack);
}

function unpack(document: unknown): JsonObject[] {
  if (Array.isArray(document)) return document.flatMap(unpack);
  if (!isObject(document)) throw new InputError('a document is plain text, not a Kubernetes object');
  const { apiVersion, kind, items } = document;
  if (typeof kind !== 'string' || !kind.endsWith('List') || !Array.isArray(items)) return [document];
  // The items of a typed list, such as a PodList, leave out their own kind.
  const implied = kind === 'List' ? {} : { apiVersion, kind: kind.slice(0, -'List'.length) };
  return items.flatMap((item: unknown) => unpack(isObject(item) ? { ...implied, ...item } : item));
}
