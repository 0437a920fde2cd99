// A break-glass admits one image in one namespace for a short time, whatever the policies' scopes and requirements say.
// Each is stored as a Lease in Countersign's namespace. A Lease is never read as a policy, no chart renders one, and the
// API server sets its creation time, so its writer cannot choose when it starts.
import { isSha256Digest } from '../image/digest.ts';
import { isBare, parseReference, referencesOf, spellOut } from '../image/reference.ts';
import { dig, digNumber, digString, type JsonObject } from '../parse/values.ts';
import { at, InputError } from '../support/errors.ts';
import { quote } from '../support/text.ts';
import { isNamespaceName } from './schema/settings.ts';

/** What someone asks for when they open a break-glass. */
export interface BreakGlassTerms {
  /** `repo:tag` or `repo@digest`, in its canonical spelling. */
  readonly image: string;
  readonly namespace: string;
  readonly reason: string;
  /** Who opened it. The webhook admits the Lease only if this is the user whom the API server authenticated. */
  readonly user: string;
  readonly durationMs: number;
}

export interface BreakGlass extends BreakGlassTerms {
  /** The name of its Lease. */
  readonly name: string;
  readonly uid: string | undefined;
  /** The times at which the API server stored it and at which it ends, as Unix times in milliseconds. */
  readonly openedAt: number;
  readonly until: number;
}

/** Marks a Lease as a break-glass. Its value is the version of the stored format. */
export const BREAK_GLASS_LABEL = 'countersign.dev/break-glass';
const FORMAT_VERSION = '1';
const ANNOTATIONS = {
  image: 'countersign.dev/image',
  namespace: 'countersign.dev/namespace',
  reason: 'countersign.dev/reason',
} as const;
const MAX_REASON_LENGTH = 200;

/** Returns the Lease that opens a break-glass on these terms. It does not validate them: see `readTerms`. */
export function toLease(terms: BreakGlassTerms, place: { namespace: string; name: string }): JsonObject {
  return {
    apiVersion: 'coordination.k8s.io/v1',
    kind: 'Lease',
    metadata: {
      ...place,
      labels: { [BREAK_GLASS_LABEL]: FORMAT_VERSION },
      annotations: {
        [ANNOTATIONS.image]: terms.image,
        [ANNOTATIONS.namespace]: terms.namespace,
        [ANNOTATIONS.reason]: terms.reason,
      },
    },
    spec: { holderIdentity: terms.user, leaseDurationSeconds: Math.ceil(terms.durationMs / 1000) },
  };
}

export function isBreakGlassLease(object: unknown): boolean {
  return dig(object, 'metadata', 'labels', BREAK_GLASS_LABEL) !== undefined;
}

/**
 * Reads the terms from an untrusted Lease. Throws an `InputError` unless it is of this format, and has one exact image,
 * a namespace, a reason, a user and a duration. Success does not prove that the user is genuine, or that the duration
 * is within the limit.
 */
export function readTerms(lease: unknown): BreakGlassTerms {
  const version = digString(lease, 'metadata', 'labels', BREAK_GLASS_LABEL) ?? '';
  if (version !== FORMAT_VERSION) throw new InputError(`its format is ${quote(version)}, and only "1" is known`);
  const annotation = (name: string): string => digString(lease, 'metadata', 'annotations', name) ?? '';
  const namespace = annotation(ANNOTATIONS.namespace);
  const reason = annotation(ANNOTATIONS.reason).trim();
  const user = digString(lease, 'spec', 'holderIdentity') ?? '';
  const durationMs = digNumber(lease, 'spec', 'leaseDurationSeconds') * 1000;
  if (!isNamespaceName(namespace)) throw new InputError(`${quote(namespace)} is not the name of one namespace`);
  if (reason === '' || reason.length > MAX_REASON_LENGTH)
    throw new InputError(`the reason must have 1 to ${MAX_REASON_LENGTH} characters`);
  if (user === '') throw new InputError('it names no user');
  if (!(durationMs >= 1000 && durationMs < 2 ** 31 * 1000)) throw new InputError('the duration is out of range');
  return { image: exactImage(annotation(ANNOTATIONS.image)), namespace, reason, user, durationMs };
}

/**
 * Reads a stored Lease, and cuts its duration to `maxMs`. Throws as `readTerms` does, and if the Lease is being deleted:
 * a finalizer must not keep a break-glass open.
 */
export function readBreakGlass(lease: unknown, maxMs = Infinity): BreakGlass {
  const terms = readTerms(lease);
  const openedAt = Date.parse(digString(lease, 'metadata', 'creationTimestamp') ?? '');
  if (Number.isNaN(openedAt)) throw new InputError('it has no creation time');
  if (digString(lease, 'metadata', 'deletionTimestamp') !== undefined) throw new InputError('it is being deleted');
  const name = digString(lease, 'metadata', 'name') ?? '';
  const uid = digString(lease, 'metadata', 'uid');
  return { ...terms, name, uid, openedAt, until: openedAt + Math.min(terms.durationMs, maxMs) };
}

export function isOpen({ until }: BreakGlass): boolean {
  return Date.now() < until;
}

export function describeBreakGlass({ image, namespace, until, user, reason }: BreakGlass): string {
  const end = new Date(until).toISOString();
  return `${image} may run in ${namespace} until ${end}, opened by ${quote(user)} with the reason ${quote(reason)}`;
}

/** One entry in the JSON output of `break-glass` and `status`. */
export type BreakGlassReport = Record<'name' | 'image' | 'namespace' | 'openedBy' | 'until' | 'reason', string>;

export function toBreakGlassReport({ name, image, namespace, user, until, reason }: BreakGlass): BreakGlassReport {
  return { name, image, namespace, openedBy: user, until: new Date(until).toISOString(), reason };
}

/**
 * Returns the canonical `repo:tag` or `repo@digest` of an image. `repo:tag@digest` counts as its digest. Throws an
 * `InputError` for anything that could stand for more than one image, such as a pattern or a bare repository.
 */
export function exactImage(written: string): string {
  return at(`the image ${quote(written)}`, () => {
    if (written.includes('*')) throw new InputError('a break-glass takes one tag or digest, and never a pattern');
    const [reference] = referencesOf(parseReference(written));
    if (isBare(reference)) throw new InputError('a break-glass takes one tag or digest, and never a whole repository');
    if (reference.digest !== undefined && !isSha256Digest(reference.digest))
      throw new InputError('the digest must be sha256');
    return spellOut(reference);
  });
}
