// Reads and writes the Leases that hold break-glass entries. policy/break-glass.ts has their format.
import { randomBytes } from 'node:crypto';
import { dig, digString } from '../parse/values.ts';
import {
  BREAK_GLASS_LABEL,
  type BreakGlass,
  type BreakGlassTerms,
  readBreakGlass,
  toLease,
} from '../policy/break-glass.ts';
import { InputError } from '../support/errors.ts';
import { ApiError, type KubeApi, resourcePath } from './api.ts';

export const LEASE_API = 'coordination.k8s.io/v1';
const AUTHORIZATION_TIMEOUT_MS = 3000;

/** Returns the list request for the break-glass Leases of Countersign's namespace. */
export function breakGlassList(ownNamespace: string): { resource: string; query: Record<string, string> } {
  return { resource: leasePath(ownNamespace), query: { labelSelector: BREAK_GLASS_LABEL } };
}

function leasePath(ownNamespace: string, name?: string): string {
  return resourcePath(`/apis/${LEASE_API}`, ownNamespace, 'leases', name);
}

/** Returns the stored entries, ended ones included, soonest end first. A malformed Lease admits nothing, and is left out. */
export async function listBreakGlass(api: KubeApi, ownNamespace: string, maxMs?: number): Promise<BreakGlass[]> {
  const { resource, query } = breakGlassList(ownNamespace);
  const entries: BreakGlass[] = [];
  await api.list(resource, query, (lease) => {
    try {
      entries.push(readBreakGlass(lease, maxMs));
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
    }
  });
  return entries.sort((a, b) => a.until - b.until);
}

export async function openBreakGlass(api: KubeApi, ownNamespace: string, terms: BreakGlassTerms): Promise<BreakGlass> {
  const body = toLease(terms, { namespace: ownNamespace, name: `break-glass-${randomBytes(4).toString('hex')}` });
  return readBreakGlass(await api.call(leasePath(ownNamespace), { method: 'POST', body }));
}

export async function deleteBreakGlass(api: KubeApi, ownNamespace: string, { name }: BreakGlass): Promise<void> {
  await api.find(leasePath(ownNamespace, name), { method: 'DELETE' });
}

/** Returns the name under which the API server authenticates this client. Every user may ask that. */
export async function whoAmI(api: KubeApi): Promise<string> {
  // Kubernetes 1.27 serves only the beta.
  for (const apiVersion of ['authentication.k8s.io/v1', 'authentication.k8s.io/v1beta1']) {
    const body = { apiVersion, kind: 'SelfSubjectReview' };
    const review = await api.find(`/apis/${apiVersion}/selfsubjectreviews`, { method: 'POST', body });
    const name = digString(review, 'status', 'userInfo', 'username');
    if (name) return name;
  }
  throw new ApiError('the API server does not say who you are: it serves no SelfSubjectReview');
}

/**
 * True if RBAC gives the user the verb `open` on `breakglass.countersign.dev` in Countersign's namespace. No such
 * resource exists: it is only a name for the permission. A Role can limit it to some namespaces with `resourceNames`.
 */
export async function mayOpenBreakGlass(
  api: KubeApi,
  ownNamespace: string,
  userInfo: unknown,
  namespace: string,
): Promise<boolean> {
  const spec = {
    user: dig(userInfo, 'username'),
    uid: dig(userInfo, 'uid'),
    groups: dig(userInfo, 'groups'),
    extra: dig(userInfo, 'extra'),
    resourceAttributes: {
      verb: 'open',
      group: 'countersign.dev',
      resource: 'breakglass',
      namespace: ownNamespace,
      name: namespace,
    },
  };
  const review = await api.call('/apis/authorization.k8s.io/v1/subjectaccessreviews', {
    method: 'POST',
    body: { apiVersion: 'authorization.k8s.io/v1', kind: 'SubjectAccessReview', spec },
    timeoutMs: AUTHORIZATION_TIMEOUT_MS,
  });
  return dig(review, 'status', 'allowed') === true;
}
