import type { Secret } from '../cluster/objects.ts';
import type { Keychain } from './keychain.ts';
import { kubeletLogins } from './kubelet-patterns.ts';
import { digAnyCase, digString, isObject, tryParseJson } from '../parse/values.ts';
import { contentId } from '../support/bytes.ts';
import { decodeText } from '../support/text.ts';

const LOGINS_TRIED_PER_SECRET = 8;

/**
 * Returns a keychain for a pull Secret, which matches images as the kubelet does. Undefined if the Secret has another
 * type or is malformed.
 */
export function keychainOfSecret(secret: Secret | undefined): (Keychain & { readonly bytes: number }) | undefined {
  const isOldStyle = secret?.type === 'kubernetes.io/dockercfg';
  if (!isOldStyle && secret?.type !== 'kubernetes.io/dockerconfigjson') return undefined;
  const encoded = digString(secret.data, isOldStyle ? '.dockercfg' : '.dockerconfigjson') ?? '';
  const config = tryParseJson(decodeText(Buffer.from(encoded, 'base64'), { lossy: true }));
  const auths = isOldStyle ? config : digAnyCase(config, 'auths');
  if (!isObject(auths)) return undefined;
  const loginsFor = kubeletLogins(auths);
  return {
    id: contentId(encoded),
    bytes: 4 * encoded.length,
    lookup: (repository) => loginsFor(repository).slice(0, LOGINS_TRIED_PER_SECRET),
  };
}
