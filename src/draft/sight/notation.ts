import { X509Certificate } from 'node:crypto';
import type { StoredSignature } from '../../image/stored-signature.ts';
import { readAttributes } from '../../signature/notation/attributes.ts';
import { profileOf } from '../../signature/notation/aws-signer.ts';
import { readNotationEnvelope } from '../../signature/notation/envelope.ts';
import { formatSubject } from '../../signature/notation/subject.ts';
import { notationSigner } from '../../signature/notation/verify.ts';
import { type Offer, type Sighting, underOwnKey } from '../proposals.ts';

export function sightNotation(stored: StoredSignature, { keys }: Offer): Sighting {
  const envelope = readNotationEnvelope(stored);
  const chain = envelope.certificates.map((der) => new X509Certificate(der));
  const { subject, awsProfileVersion, description } = notationSigner(chain[0] as X509Certificate, envelope);
  const roots = keys.filter((each) => each.kind === 'root');
  const root = roots.findLast(({ der }) => chain.some(({ raw }) => raw.equals(der)));
  if (!root) {
    const hash = chain.at(-1)?.fingerprint256.replaceAll(':', '').toLowerCase() ?? '';
    return { proposals: [], keyToAskFor: `the Notation root with SHA-256 ${hash}, for ${description}` };
  }
  const named =
    awsProfileVersion === undefined
      ? subject && { subjects: [formatSubject(subject)] }
      : { awsSigningProfiles: [profileOf(awsProfileVersion)] };
  if (!named) return { proposals: [], objection: `only anySubject would match the Notation signer ${description}` };
  const { authenticTime } = readAttributes(envelope, true);
  const rootField = authenticTime ? 'signingAuthorityRootsPath' : 'caRootsPath';
  const requirement = { type: 'notationSigned', [rootField]: root.file.name, ...named } as const;
  // With a timestamp, the image goes on passing once its certificate has expired. So that is the better rule.
  const stamped = (envelope.timestamp && !authenticTime ? roots : []).map(({ file }) => {
    const timestampRoot = { ...file, name: file.name === root.file.name ? `timestamps-${file.name}` : file.name };
    return underOwnKey(root, { ...requirement, timestampRootsPath: timestampRoot.name }, 0, timestampRoot);
  });
  return { proposals: [...stamped, underOwnKey(root, requirement, 1)] };
}
