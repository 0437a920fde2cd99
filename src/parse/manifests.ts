import { InputError } from '../support/errors.ts';
import { parseStrictJson } from './strict-json.ts';
import { eachYamlDocument, type MayRepeat } from './strict-yaml.ts';
import { isObject, type JsonObject, tryParseJson } from './values.ts';

/** Returns the objects in a JSON or multi-document YAML manifest, with Lists unpacked. Throws if it is malformed. */
export function kubernetesObjects(text: string, mayRepeat?: MayRepeat): JsonObject[] {
  return [...eachKubernetesObject(text, mayRepeat)];
}

/** Like `kubernetesObjects`, but holds only one YAML document in memory at a time. */
export function* eachKubernetesObject(text: string, mayRepeat?: MayRepeat): Generator<JsonObject> {
  const documents = tryParseJson(text) === undefined ? eachYamlDocument(text, mayRepeat) : [parseStrictJson(text)];
  for (const document of documents) yield* unpack(document);
}

function unpack(document: unknown): JsonObject[] {
  if (Array.isArray(document)) return document.flatMap(unpack);
  if (!isObject(document)) throw new InputError('a document is plain text, not a Kubernetes object');
  const { apiVersion, kind, items } = document;
  if (typeof kind !== 'string' || !Array.isArray(items)) return [document];
  // The items of a typed list, such as a PodList, leave out their own kind.
  const implied = kind === 'List' ? {} : { apiVersion, kind: kind.replace(/List$/, '') };
  const listed = items.flatMap((item: unknown) => unpack(isObject(item) ? { ...implied, ...item } : item));
  // kubectl treats any object with `items` as a list, but the API server goes by `kind`. Return both interpretations.
  return kind.endsWith('List') ? listed : [document, ...listed];
}
