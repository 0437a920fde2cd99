// Says whether an image that meets some requirements must meet others. `true` is a proof, and `false` only means that no
// proof was found.
import { type AtLeast, isSignatureRequirement, needsOf, partsNeeded, type Requirement } from '../policy/requirement.ts';
import { getOrCreate } from '../support/maps.ts';
import { narrowsSigner } from './signers.ts';

/** Thousands of scopes may share one requirement, and comparing keys is slow. */
const compared = new WeakMap<Requirement, WeakMap<Requirement, boolean>>();

export function implies(given: readonly Requirement[], wanted: readonly Requirement[]): boolean {
  const facts = given.flatMap(conjunctsOf);
  return facts.some(({ type }) => type === 'reject') || wanted.every((each) => follows(facts, each));
}

function conjunctsOf(requirement: Requirement): readonly Requirement[] {
  return requirement.type === 'allOf' ? requirement.of.flatMap(conjunctsOf) : [requirement];
}

function follows(facts: readonly Requirement[], wanted: Requirement): boolean {
  if (wanted.type === 'insecureAcceptAnything') return true;
  if (wanted.type === 'allOf') return implies(facts, wanted.of);
  if (facts.some((fact) => narrows(fact, wanted))) return true;
  if (partsNeeded(wanted) === 1 && needsOf(wanted).parts.some((part) => follows(facts, part))) return true;
  // A choice proves what it cannot avoid: the parts that would not prove it are too few to make up its count.
  return facts.map(asChoice).some((fact) => {
    const others = needsOf(fact).parts.filter((part) => !implies([part], [wanted]));
    return others.length < partsNeeded(fact);
  });
}

/** A signature by any of several keys is a choice between them. */
function asChoice(requirement: Requirement): Requirement {
  if (requirement.type !== 'cosignSigned' || requirement.keys.length < 2) return requirement;
  return { type: 'anyOf', of: requirement.keys.map((key) => ({ ...requirement, keys: [key] })) };
}

/** Compares two requirements of one kind. */
function narrows(ours: Requirement, wider: Requirement): boolean {
  if (isSignatureRequirement(ours)) {
    const known = getOrCreate(compared, ours, () => new WeakMap());
    return isSignatureRequirement(wider) && getOrCreate(known, wider, () => narrowsSigner(ours, wider));
  }
  switch (ours.type) {
    case 'atLeast':
      return wider.type === 'atLeast' && narrowsCount(ours, wider);
    case 'tagNotIn':
      return wider.type === 'tagNotIn' && wider.tags.every((tag) => ours.tags.includes(tag));
    case 'anyOf':
    case 'allOf':
      return false;
    default:
      return ours.type === wider.type;
  }
}

/**
 * `atLeast` counts different signers. So each of our parts is paired with a part of its own in `wider` that accepts the
 * same signers, and the count must be met even if all the unpaired parts are among those that pass.
 */
function narrowsCount(ours: AtLeast, wider: AtLeast): boolean {
  const free = [...wider.of];
  const pairOff = (parts: readonly Requirement[], fits: typeof isSame): Requirement[] =>
    parts.filter((part) => {
      const index = free.findIndex((other) => fits(part, other));
      if (index >= 0) free.splice(index, 1);
      return index < 0;
    });
  const unpaired = pairOff(pairOff(ours.of, isSame), (a, b) => isSignatureRequirement(a) && narrows(a, b));
  return ours.count - unpaired.length >= wider.count;
}

function isSame(a: Requirement, b: Requirement): boolean {
  const { parts } = needsOf(a);
  // `atLeast` tells two rules that need no signature apart by their text.
  if (a.type === 'tagNotIn') return JSON.stringify(a) === JSON.stringify(b);
  if (parts.length === 0) return narrows(a, b) && narrows(b, a);
  const others = needsOf(b).parts;
  const hasSameShape = a.type === b.type && partsNeeded(a) === partsNeeded(b) && parts.length === others.length;
  return hasSameShape && parts.every((part, index) => isSame(part, others[index] as Requirement));
}
