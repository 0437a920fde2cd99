import { type KubeApi, resourcePath } from '../api.ts';
import type { WebhookConfiguration } from '../objects.ts';

export const VALIDATING = 'validatingwebhookconfigurations';
export const MUTATING = 'mutatingwebhookconfigurations';
export const CONFIGURATION_KINDS = [VALIDATING, MUTATING] as const;
export type ConfigurationKind = (typeof CONFIGURATION_KINDS)[number];

/** One operation of a JSON patch. */
export interface Edit {
  readonly op: 'add' | 'remove';
  readonly path: string;
  readonly value?: unknown;
}

export function configurationPath(kind: ConfigurationKind, name?: string): string {
  return resourcePath('/apis/admissionregistration.k8s.io/v1', undefined, kind, name);
}

/**
 * Applies a JSON patch. Fails with a conflict (409) if the resourceVersion differs from that of `asRead`, so replicas
 * need no leader election.
 */
export async function editConfiguration(
  api: KubeApi,
  resource: string,
  asRead: WebhookConfiguration | undefined,
  edits: readonly Edit[],
): Promise<void> {
  const unchanged = {
    op: 'replace',
    path: '/metadata/resourceVersion',
    value: asRead?.metadata?.resourceVersion,
  };
  await api.call(resource, {
    method: 'PATCH',
    contentType: 'application/json-patch+json',
    body: [unchanged, ...edits],
  });
}
