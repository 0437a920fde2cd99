// Recognises the one form of CEL that is translated, in which every image must pass for at least one attestor:
//   images.containers.map(image, verifyImageSignatures(image, [attestors.a, attestors.b])).all(e, e > 0)

export interface Validation {
  readonly attestors: readonly string[];
  /** The name `x` in `verifyAttestationSignatures(image, attestations.x, […])`. Undefined for image signatures. */
  readonly attestation: string | undefined;
}

const CONTAINERS = String.raw`images\.(?:containers|initContainers|ephemeralContainers)`;
/** Matches one list of images, such as `images.containers`, or a sum: `(images.containers+images.initContainers)`. */
const IMAGES = String.raw`(?:${CONTAINERS}|\(${CONTAINERS}(?:\+${CONTAINERS})*\))`;
/** Matches a CEL member access: `.name`, `['name']` or `["name"]`. */
const MEMBER = String.raw`(?:\.\w+|\['[\w.-]+'\]|\["[\w.-]+"\])`;
const SIGNATURES = String.raw`verifyImageSignatures\(\k<image>`;
const ATTESTATIONS = String.raw`verifyAttestationSignatures\(\k<image>,attestations(?<attestation>${MEMBER})`;
const ATTESTORS = String.raw`\[(?<attestors>attestors${MEMBER}(?:,attestors${MEMBER})*),?\]`;
const AT_LEAST_ONE = String.raw`all\((?<count>\w+),\k<count>(?:>0|>=1)\)`;
/**
 * Matches the one form of Kyverno CEL validation that can be converted, after all whitespace has been removed from it:
 *   images.containers.map(image, verifyImageSignatures(image, [attestors.a])).all(e, e > 0)
 * `verifyAttestationSignatures` may stand in place of `verifyImageSignatures`.
 */
const VALIDATION = new RegExp(
  String.raw`^${IMAGES}\.map\((?<image>\w+),(?:${SIGNATURES}|${ATTESTATIONS}),${ATTESTORS}\)\)\.${AT_LEAST_ONE}$`,
);

export function parseValidation(expression: string): Validation | undefined {
  const { attestors, attestation } = VALIDATION.exec(expression.replace(/\s+/g, ''))?.groups ?? {};
  if (attestors === undefined) return undefined;
  return {
    attestors: attestors.split(',').map((each) => nameOf(each.slice('attestors'.length))),
    attestation: attestation && nameOf(attestation),
  };
}

function nameOf(member: string): string {
  return member.startsWith('.') ? member.slice(1) : member.slice(2, -2);
}
