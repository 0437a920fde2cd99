import { deny, type Verdict } from '../../image/verdict.ts';
import type { RemoteRepository } from '../../registry/repository.ts';
import { quote } from '../../support/text.ts';
import { metRule } from './at-least.ts';

const REMEDY = 'Build the image with a USER other than root';

/**
 * Allows only if the image config's `User` is set and is not root or UID 0. It does not prove that another user name is
 * not mapped to UID 0 in the image, or that the pod does not override the user.
 */
export async function checkNonRootUser(repository: RemoteRepository, digest: string): Promise<Verdict> {
  const manifest = await repository.manifest(digest);
  if (manifest.kind === 'index' || !manifest.config) {
    return deny('condition-failed', 'nothingFound', 'nonRootUser: the manifest names no image config', REMEDY);
  }
  const user = await repository.configUser(manifest.config);
  if (!isRoot(user)) return metRule({ type: 'nonRootUser' });
  return deny(
    'condition-failed',
    'conditions',
    `nonRootUser: the image runs as root (User is ${user ? quote(user) : 'not set'})`,
    REMEDY,
  );
}

function isRoot(userAndGroup: string): boolean {
  const user = (userAndGroup.split(':', 1)[0] ?? '').trim().toLowerCase();
  if (user === '' || user === 'root' || /^[+-]?0[xob]0+$/.test(user)) return true;
  if (!/^[+-]?\d+$/.test(user)) return false;
  // Very large UIDs count as root. A UID has 32 bits, so a larger number can wrap around to 0, and 2^32 - 1 tells
  // setresuid to keep the current user, which is root.
  const uid = Number(user);
  return uid <= 0 || uid >= 2 ** 32 - 1;
}
