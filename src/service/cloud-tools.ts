import type { FindSecret } from '../cloud/read-key.ts';
import { type KubeApi, resourcePath } from '../cluster/api.ts';
import type { Secret } from '../cluster/objects.ts';
import { RemoteKeys } from '../verify/remote-keys.ts';
import type { Tools } from '../verify/target.ts';

/**
 * Returns the verifier's clients that use Countersign's own cloud or Kubernetes credentials: one fetches keys from a
 * KMS or a Secret, and one asks AWS Signer about revocation. Their modules are imported lazily.
 */
export function cloudTools(api: () => Promise<KubeApi>): Pick<Tools, 'remoteKeys' | 'askAwsSigner'> {
  const findSecret: FindSecret = async (namespace, name) =>
    (await api()).find<Secret>(resourcePath('/api/v1', namespace, 'secrets', name));
  return {
    remoteKeys: new RemoteKeys(async (ref, onFormer) =>
      (await import('../cloud/read-key.ts')).readKeyRef(ref, findSecret, onFormer),
    ),
    askAwsSigner: async (question) => (await import('../cloud/aws.ts')).revokedByAwsSigner(question),
  };
}
