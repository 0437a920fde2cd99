import { dig, digList, digString, type JsonObject } from '../parse/values.ts';
import { InputError } from '../support/errors.ts';
import { quote } from '../support/text.ts';
import { REJECT, type Requirements } from './draft.ts';
import { Fields, Untranslatable } from './fields.ts';

export interface ConversionOptions {
  readonly approximate: boolean;
  /** PEM CA certificates that every converted policy trusts for registry TLS. */
  readonly registryCa?: string | undefined;
  /** Sigstore's public trusted_root.json. It supplies the rest when a source policy overrides only a part of it. */
  readonly publicRoot: JsonObject;
  /** The trusted_root.json of each TUF repository, by the name of what refers to it. The name '' serves any one. */
  readonly tufRoots?: ReadonlyMap<string, string> | undefined;
  /** The folder in which Notation keeps its certificates, under `x509/`. */
  readonly trustStore?: string | undefined;
}

/** One Kubernetes object from the input. */
export interface Source {
  readonly group: string;
  readonly kind: string;
  readonly name: string;
  readonly namespace: string | undefined;
  readonly label: string;
  readonly fields: Fields;
}

export interface ObjectReference {
  readonly name: string;
  readonly namespace?: string | undefined;
}

/** The kind that is given to Notation's trustpolicy.json, which is no Kubernetes object and has none. */
export const NOTATION_KIND = 'trustpolicy.json';

/** State that the translators share: the input, the generated files, and the problems and warnings to report. */
export class Conversion {
  readonly options: ConversionOptions;
  readonly sources: readonly Source[];
  /** What could not be translated. */
  readonly problems = new Set<string>();
  readonly warnings = new Set<string>();
  readonly files = new Map<string, string>();
  readonly #taken = new Set<Source>();

  constructor(objects: readonly JsonObject[], options: ConversionOptions) {
    this.sources = objects.map(toSource);
    this.options = options;
  }

  /** Returns the matching input objects and marks them as used. Unused objects are reported as left out. */
  take(group: string, kinds: readonly string[], name?: string): Source[] {
    const found = this.sources.filter(
      (each) => each.group === group && kinds.includes(each.kind) && (name === undefined || each.name === name),
    );
    for (const source of found) this.#taken.add(source);
    return found;
  }

  /** Returns the one Secret or ConfigMap of this name, and throws if there is none or several. */
  takeOne(kind: 'Secret' | 'ConfigMap', { name, namespace }: ObjectReference): Source {
    const label = `the ${kind} ${quote(namespace === undefined ? name : `${namespace}/${name}`)}`;
    // An object in a file often leaves its namespace to kubectl or kustomize.
    const [found, duplicate] = this.take('', [kind], name).filter(
      (each) => namespace === undefined || (each.namespace ?? namespace) === namespace,
    );
    if (!found) throw new InputError(`${label} is not in the input, so add it`);
    if (duplicate) throw new InputError(`${label} is in the input twice`);
    return found;
  }

  get untaken(): Source[] {
    return this.sources.filter((source) => !this.#taken.has(source));
  }

  warn(place: string, message: string): void {
    this.warnings.add(`${place}: ${message}`);
  }

  /** Warns that each of `keys` that is set is dropped. Use it only for fields that narrow where a policy applies. */
  leaveOut(holder: Fields, keys: readonly string[]): void {
    for (const key of keys.filter((each) => holder.has(each)))
      this.warn(holder.placeOf(key), 'it has no equivalent and is left out, so the result is stricter');
  }

  /** Warns that each of `keys` that is set is dropped. Use it for fields that hold registry credentials. */
  leaveOutLogins(holder: Fields, keys: readonly string[]): void {
    for (const key of keys.filter((each) => holder.has(each)))
      this.warn(holder.placeOf(key), "a policy holds no logins; give them in the chart's registryCredentials");
  }

  /** Runs `translate`. If it throws an `InputError`, records a problem and returns undefined. */
  attempt<T>(place: string, translate: () => T): T | undefined {
    try {
      return translate();
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      const why = error instanceof Untranslatable ? error.message : `${place}: ${error.message}`;
      this.problems.add(`${why}; it becomes reject`);
      return undefined;
    }
  }

  /** Runs `translate`. Records a problem and returns `reject` if that fails or leaves a field of `part` unread. */
  orReject(part: Fields, translate: () => Requirements): Requirements {
    const translateAll = (): Requirements => {
      const requirements = translate();
      part.finish();
      return requirements;
    };
    return this.attempt(part.place, translateAll) ?? REJECT;
  }

  /**
   * For a part of a source policy whose closest translation admits more images than the original. If --approximate is
   * set, records a warning and returns true. Otherwise records a problem and returns false.
   */
  approximates(place: string, why: string, nearEquivalent: string): boolean {
    if (this.options.approximate) this.warn(place, `${why}; approximated by ${nearEquivalent}, which admits more`);
    else
      this.problems.add(
        `${place}: ${why}, so it lets nothing in; --approximate takes ${nearEquivalent}, which admits more`,
      );
    return this.options.approximate;
  }

  /**
   * Adds a file for converted policies to refer to, and returns its unique name: `<stem>.<extension>`, or else
   * `<stem>-2.<extension>` and so on. Adding the same content under the same stem returns the same name.
   */
  addFile(stem: string, extension: string, content: string): string {
    for (let copy = 1; ; copy++) {
      const name = `${stem}${copy === 1 ? '' : `-${copy}`}.${extension}`;
      if (!this.files.has(name)) this.files.set(name, content);
      if (this.files.get(name) === content) return name;
    }
  }
}

function toSource(object: JsonObject): Source {
  if (object.kind === undefined && digList(object, 'trustPolicies').some((each) => dig(each, 'registryScopes'))) {
    const fields = new Fields(object, `${NOTATION_KIND}:`);
    return { group: '', kind: NOTATION_KIND, name: '', namespace: undefined, label: NOTATION_KIND, fields };
  }
  const apiVersion = digString(object, 'apiVersion') ?? '';
  const kind = digString(object, 'kind') ?? 'an object with no kind,';
  const name = digString(object, 'metadata', 'name') ?? '';
  const namespace = digString(object, 'metadata', 'namespace') || undefined;
  const label = `${kind} ${quote(namespace === undefined ? name : `${namespace}/${name}`)}`;
  const fields = new Fields(object, `${label}:`);
  fields.ignore('apiVersion', 'kind', 'metadata', 'status');
  const group = apiVersion.split('/').slice(0, -1).join('/');
  return { group, kind, name, namespace, label, fields };
}

/** Returns the object's namespace, and throws if it has none: kubectl's default namespace is not known here. */
export function namespaceOf({ namespace, label }: Source): string {
  if (namespace === undefined) throw new InputError(`${label} names no namespace; set its metadata.namespace`);
  return namespace;
}
