import type { KeyObject } from 'node:crypto';
import type { V1Secret } from '@kubernetes/client-node';
import { UndecidedError } from '../image/verdict.ts';
import { KeyGone, type KeyRef } from '../policy/keys/key-ref.ts';
import { type PublicKey, readPublicKeys, toPublicKey } from '../signature/sigstore/public-key.ts';
import { messageOf } from '../support/errors.ts';
import { explainFailure } from './failure.ts';
import type { KeyService } from './provider.ts';

/** Returns a Secret, or undefined if it does not exist. */
export type FindSecret = (namespace: string, name: string) => Promise<Pick<V1Secret, 'data'> | undefined>;

/**
 * Fetches the public keys that a keyRef names. Throws `KeyGone` if the key is missing, disabled or unusable. Any
 * other KMS error is thrown with its cause and remedy. Earlier versions that the KMS lists are passed to `onFormer`.
 */
export async function readKeyRef(
  ref: KeyRef,
  findSecret: FindSecret,
  onFormer?: (key: PublicKey) => void,
): Promise<PublicKey[]> {
  const noteFormer = (parse: () => KeyObject): void => {
    try {
      onFormer?.(toPublicKey(parse(), ref.uri));
    } catch {
      // An earlier version only serves to explain a denial, so one that cannot be used is passed over.
    }
  };
  const from = async <Ref>(service: KeyService<Ref>, own: Ref): Promise<PublicKey[]> => {
    try {
      const key = await service.readKey(own, noteFormer);
      return usableOrGone(() => [toPublicKey(key, ref.uri)]);
    } catch (error) {
      if (error instanceof KeyGone) throw error;
      const permission = service.permissionFor?.(own) ?? service.keyPermission;
      const { problem, remedy } = explainFailure(error, service.identity(), permission);
      throw new UndecidedError('unreachable', problem, {
        cause: error,
        kind: 'definitive',
        remedy: `The image can be judged only once the key is read. ${remedy}`,
      });
    }
  };
  switch (ref.service) {
    case 'aws':
      return from((await import('./aws.ts')).aws, ref);
    case 'google':
      return from((await import('./google.ts')).google, ref);
    case 'azure':
      return from((await import('./azure.ts')).azure, ref);
    case 'vault':
      return from((await import('./vault.ts')).vault, ref);
    case 'kubernetes': {
      // The Secret may also hold the private key. Only cosign.pub is used.
      const encoded = (await findSecret(ref.namespace, ref.name))?.data?.['cosign.pub'];
      if (encoded === undefined) throw new KeyGone('there is no such Secret with a cosign.pub');
      return usableOrGone(() => readPublicKeys(Buffer.from(encoded, 'base64'), ref.uri));
    }
  }
}

/**
 * Runs `read`, and rethrows a failure to parse the fetched key as `KeyGone`, as if the key had been deleted. The
 * service did respond, so this is not an outage, and the previously fetched key must no longer be trusted.
 */
function usableOrGone(read: () => PublicKey[]): PublicKey[] {
  try {
    return read();
  } catch (error) {
    throw new KeyGone(`what stands in its place cannot be used: ${messageOf(error)}`);
  }
}
