// Remembers in a ConfigMap which cluster policies should be enforcing. A replica that starts compares that with what it
// finds, and so notices a policy that went while no replica was watching.
import { tryParseJson } from '../parse/values.ts';
import { isConflict, type KubeApi, resourcePath } from './api.ts';
import type { ConfigMap } from './objects.ts';

const FORMAT_VERSION = '1';
const MAX_ATTEMPTS = 3;

export class EnforcementRecord {
  readonly #api: KubeApi;
  readonly #resource: string;

  constructor(api: KubeApi, namespace: string, name: string) {
    this.#api = api;
    this.#resource = resourcePath('/api/v1', namespace, 'configmaps', name);
  }

  /** Returns the policies' names, and the version of the record. A missing or damaged record names none. */
  async read(): Promise<{ policies: string[]; resourceVersion: string }> {
    const { data, metadata } = (await this.#api.find<ConfigMap>(this.#resource)) ?? {};
    const listed = tryParseJson(data?.policies ?? '');
    const policies = Array.isArray(listed) ? listed.filter((name) => typeof name === 'string') : [];
    return { policies, resourceVersion: metadata?.resourceVersion ?? '' };
  }

  /** Stores the names, unless they are stored already. Throws if the ConfigMap, which the chart installs, is missing. */
  async write(policies: readonly string[]): Promise<void> {
    const data = { version: FORMAT_VERSION, policies: JSON.stringify(policies.toSorted()) };
    for (let attempt = 1; ; attempt++) {
      const existing = await this.#api.call<ConfigMap>(this.#resource);
      if ((existing.data?.policies ?? '[]') === data.policies) return;
      try {
        await this.#api.call(this.#resource, { method: 'PUT', body: { ...existing, data } satisfies ConfigMap });
        return;
      } catch (error) {
        // Every replica writes the same names at about the same time.
        if (!isConflict(error) || attempt === MAX_ATTEMPTS) throw error;
      }
    }
  }
}
