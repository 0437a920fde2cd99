import { aboutName, toUndecided, type Verdict } from '../../image/verdict.ts';
import { isReferenceRule, type Requirement } from '../../policy/requirement.ts';
import type { ImageNode } from '../../registry/image-tree.ts';
import type { Target } from '../target.ts';
import { checkAtLeast, type CheckPart, metRule } from './at-least.ts';
import { checkAllOf, checkAnyOf } from './groups.ts';
import { checkNonRootUser } from './non-root-user.ts';
import { checkReferenceRule } from './reference-rules.ts';
import { checkSignatures } from '../search/signatures.ts';

/**
 * Checks one requirement against one manifest. With `everySigner`, the search does not stop at the first valid
 * signature, so an allow lists all trusted signers.
 */
export async function checkRequirement(
  target: Target,
  requirement: Requirement,
  node: ImageNode,
  everySigner = false,
): Promise<Verdict> {
  if (isReferenceRule(requirement)) {
    const denial = checkReferenceRule(requirement, target.query, target.reference);
    if (!denial) return metRule(requirement);
    return requirement.type === 'reject' ? denial : aboutName(denial);
  }
  const checkPart: CheckPart = (part, every) => checkRequirement(target, part, node, every);
  switch (requirement.type) {
    case 'nonRootUser':
      return checkNonRootUser(target.repository, node.digest).catch(toUndecided);
    case 'atLeast':
      return checkAtLeast(requirement, checkPart, everySigner);
    case 'anyOf':
      return checkAnyOf(requirement, checkPart, everySigner);
    case 'allOf':
      return checkAllOf(requirement, checkPart, everySigner);
    default:
      return checkSignatures(target, requirement, node, everySigner);
  }
}
