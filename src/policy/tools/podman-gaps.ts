import { readPolicyDocument } from '../compile/policy.ts';
import type { Policy } from '../policy.ts';
import type { PolicySource } from '../read/source.ts';
import { flatten, type Requirement } from '../requirement.ts';
import { allScopes } from '../scopes.ts';

const PODMAN_TYPES = ['insecureAcceptAnything', 'reject', 'signedBy', 'sigstoreSigned'];

/** Lists the features in a policy that podman and CRI-O would reject, or would interpret differently. */
export function podmanGaps(policy: Policy, source: PolicySource): string[] {
  const scopeNames = [...policy.scopes.docker.keys(), ...policy.scopes.atomic.keys()];
  const requirements = allScopes(policy.scopes).flatMap((scope) => flatten(scope.requirements));
  const { file, document } = readPolicyDocument(source);
  const gaps = [
    file.endsWith('.yaml') && 'YAML',
    ...requirements.map(({ type }) => !PODMAN_TYPES.includes(type) && type),
    requirements.some((each) => each.type === 'signedBy' && each.fingerprints) && 'fingerprints',
    requirements.some((each) => each.type === 'sigstoreSigned' && each.certificate?.uri) && 'subjectURI',
    requirements.some(hasAnySubject) && 'anySubject',
    requirements.some(hasKeyBeyondPodman) && 'several keys, or a certificate, in one key file',
    JSON.stringify(document).includes('-----BEGIN') && 'a key that is not in base64',
    scopeNames.some((name) => name.endsWith('*')) && 'a scope that ends in "*"',
  ];
  return [...new Set(gaps.filter((gap) => gap !== false))];
}

function hasAnySubject(requirement: Requirement): boolean {
  const rule = requirement.type === 'sigstoreSigned' ? requirement.certificate : undefined;
  return rule !== undefined && Object.values(rule).every((name) => name === undefined);
}

function hasKeyBeyondPodman(requirement: Requirement): boolean {
  if (requirement.type !== 'sigstoreSigned') return false;
  const { trust } = requirement;
  return [...trust.rekorKeys, ...(trust.kind === 'keys' ? trust.keys : [])].some((key) => key.isBeyondPodman);
}
