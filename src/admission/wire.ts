import { digString, isObject, tryParseJson } from '../parse/values.ts';
import { InputError } from '../support/errors.ts';

/** The parts of an AdmissionRequest that are used. */
export interface AdmissionRequest {
  readonly apiVersion: string;
  readonly uid: string;
  readonly operation: string;
  readonly group: string;
  readonly kind: string;
  readonly namespace: string;
  readonly name: string;
  readonly user: string;
  /** The user's groups and other attributes, as the API server sent them. */
  readonly userInfo?: unknown;
  readonly dryRun: boolean;
  readonly object: unknown;
  readonly oldObject: unknown;
  /** The length of the review's body, if that is known. */
  readonly bytes?: number | undefined;
}

export interface AdmissionResponse {
  readonly uid: string;
  readonly allowed: boolean;
  readonly status?: { readonly code: number; readonly reason: string; readonly message: string } | undefined;
  readonly warnings?: readonly string[] | undefined;
  readonly auditAnnotations?: Readonly<Record<string, string>> | undefined;
  readonly patch?: string;
  readonly patchType?: 'JSONPatch';
}

export interface ReviewResponse {
  readonly apiVersion: string;
  readonly kind: 'AdmissionReview';
  readonly response: AdmissionResponse;
}

const text = (value: unknown): string => (typeof value === 'string' ? value : '');
/** No name in Kubernetes is longer. */
const LONGEST_NAME = 253;

const record = (value: unknown): Record<string, unknown> => (isObject(value) ? value : {});

/**
 * Parses an untrusted AdmissionReview. Throws an `InputError` if it has no request uid, or an impossibly long
 * namespace. Other missing or mistyped fields become empty, and `object` and `oldObject` are not validated.
 */
export function readReview(review: unknown, bytes?: number): AdmissionRequest {
  const { apiVersion, request } = record(review);
  if (!isObject(request) || !text(request.uid))
    throw new InputError('expected an AdmissionReview with a request and a uid');
  const { group, kind } = record(request.kind);
  const metadata = record(record(request.object).metadata);
  const namespace = text(request.namespace) || text(metadata.namespace);
  // Budgets remember a namespace after its review has ended.
  if (namespace.length > LONGEST_NAME) throw new InputError(`the namespace has more than ${LONGEST_NAME} characters`);
  return {
    apiVersion: text(apiVersion) || 'admission.k8s.io/v1',
    uid: text(request.uid),
    operation: text(request.operation),
    group: text(group),
    kind: text(kind),
    namespace,
    name: text(request.name) || text(metadata.name) || text(metadata.generateName),
    user: text(record(request.userInfo).username),
    userInfo: request.userInfo,
    dryRun: request.dryRun === true,
    object: request.object,
    oldObject: request.operation === 'UPDATE' || request.operation === 'DELETE' ? request.oldObject : undefined,
    bytes,
  };
}

/**
 * Parses the fields that precede `object` (uid, operation, user and so on) from the start of an oversized
 * AdmissionReview, or returns undefined. This relies on the API server sending `object` and `oldObject` after them.
 */
export function readReviewStart(start: string): AdmissionRequest | undefined {
  const review = tryParseJson(`${start.split(',"object":', 1).join('')}}}`);
  return digString(review, 'request', 'uid') ? readReview(review) : undefined;
}

export function isForPod({ group, kind }: AdmissionRequest): boolean {
  return group === '' && kind === 'Pod';
}

export function allowResponse(uid: string): AdmissionResponse {
  return { uid, allowed: true };
}

export function denyResponse(uid: string, message: string): AdmissionResponse {
  return { uid, allowed: false, status: { code: 403, reason: 'Forbidden', message } };
}

const MAX_WARNING_BYTES = 4096;
const CUT_WARNING_LENGTH = 255;

/**
 * Shortens warnings to fit the API server's 4 KiB limit, and says how many were left out. Over that limit the API
 * server truncates every warning and silently drops the last ones.
 */
export function fitWarnings(warnings: readonly string[]): readonly string[] | undefined {
  if (warnings.length === 0) return undefined;
  if (Buffer.byteLength(warnings.join('')) <= MAX_WARNING_BYTES) return warnings;
  const kept = warnings.slice(0, 14).map((warning) => `${warning.slice(0, CUT_WARNING_LENGTH).toWellFormed()}…`);
  return warnings.length > kept.length
    ? [...kept, `and ${warnings.length - kept.length} more; see Countersign's log`]
    : kept;
}
