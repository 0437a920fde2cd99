// Types for the JSON that is exchanged with the API server. Import only types from @kubernetes/client-node here: it is
// large, and a replica must not load it. The types are not checked at run time, so use them only for objects that the
// API server has validated. The objects in an AdmissionReview or a manifest file, and JSON inside a Secret or an
// annotation, are untrusted and stay `unknown`.
import type * as k8s from '@kubernetes/client-node';

/**
 * The raw JSON form of one of @kubernetes/client-node's models. Timestamps are RFC 3339 strings instead of `Date`s, and
 * fields that the library renames (`_continue`, `_default`) have their real names.
 */
type Json<Model> = Model extends Date
  ? string
  : Model extends readonly (infer Item)[]
    ? Json<Item>[]
    : Model extends object
      ? { [Key in keyof Model as Key extends `_${infer Name}` ? Name : Key]: Json<Model[Key]> }
      : Model;

export type KubeObject = Json<k8s.KubernetesObject>;
export type OwnerReference = Json<k8s.V1OwnerReference>;
export type Status = Json<k8s.V1Status>;
export type ConfigMap = Json<k8s.V1ConfigMap>;
export type Secret = Json<k8s.V1Secret>;
export type ServiceAccount = Json<k8s.V1ServiceAccount>;
export type Namespace = Json<k8s.V1Namespace>;
export type KubeEvent = Json<k8s.CoreV1Event>;
export type Pod = Json<k8s.V1Pod>;
export type Job = Json<k8s.V1Job>;
export type ReplicaSet = Json<k8s.V1ReplicaSet>;
export type WebhookConfiguration = Json<k8s.V1ValidatingWebhookConfiguration | k8s.V1MutatingWebhookConfiguration>;

/** One page of a list. Go encodes an empty list as `null`, and a response that is not a list has no `items`. */
export interface ListPage<Item> {
  readonly metadata?: Json<k8s.V1ListMeta>;
  readonly items?: readonly Item[] | null;
}

/** One line of a watch stream. */
export type WatchEvent<Item> =
  | { readonly type: 'ADDED' | 'MODIFIED' | 'DELETED' | 'BOOKMARK'; readonly object: Item }
  | { readonly type: 'ERROR'; readonly object?: Status };
