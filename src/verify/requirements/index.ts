import { allow, toUndecided, type Verdict } from '../../image/verdict.ts';
import { isReferenceRule, type Requirement } from '../../policy/requirement.ts';
import type { ImageNode } from '../../registry/image-tree.ts';
import type { Target } from '../target.ts';
import { checkAtLeast } from './at-least.ts';
import { checkNonRootUser } from './non-root-user.ts';
import { checkReferenceRule } from './reference-rules.ts';
import { checkSignatures } from './signatures.ts';

/** Checks one requirement against one manifest. With `everySigner`, an allow names all who meet it, not just the first. */
export async function checkRequirement(
  target: Target,
  requirement: Requirement,
  node: ImageNode,
  everySigner = false,
): Promise<Verdict> {
  if (isReferenceRule(requirement)) {
    // To `atLeast`, a rule is a signer of its own, so that the same rule twice counts once.
    const met = { ...allow(), signerSets: [[JSON.stringify(requirement)]] };
    return checkReferenceRule(requirement, target.query, target.reference) ?? met;
  }
  switch (requirement.type) {
    case 'nonRootUser':
      return checkNonRootUser(target.repository, node.digest).catch(toUndecided);
    case 'atLeast':
      return checkAtLeast(requirement, (part, every) => checkRequirement(target, part, node, every), everySigner);
    default:
      return checkSignatures(target, requirement, node, everySigner);
  }
}
