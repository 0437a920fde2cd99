// The comment on each scope of a draft, which tells its reviewer where the trust came from.
import { formatReference } from '../image/reference.ts';
import { idOfTrust } from '../policy/trust.ts';
import { findListing } from '../publishers/catalogue.ts';
import { describeEntry, describeGap } from '../publishers/entries.ts';
import { listSome } from '../support/text.ts';
import type { DraftTrust } from './outcome.ts';
import type { Proposal } from './proposals.ts';
import { imagesUnder, type PlannedScope } from './scopes.ts';

/** `nameOf` gives the name under which a trust's first file is written. */
export function commentOn(scope: PlannedScope, nameOf: (trust: Proposal) => string): string[] {
  const published = scope.trusts.filter((trust) => trust.origin === 'catalogue');
  const proposals = scope.trusts.filter((trust) => trust.origin !== 'catalogue');
  return [
    ...proposals.flatMap((trust) =>
      trust.origin === 'own' ? onOwnKey(scope, trust, nameOf(trust)) : onSeen(scope, trust),
    ),
    ...describeEntry(published),
    ...(published.length > 0 ? [onPublished(scope, published)] : []),
  ];
}

function onOwnKey(scope: PlannedScope, trust: Proposal, file: string): string[] {
  const comment = [`Verified under your ${trust.ownKey?.kind ?? 'key'} ${file}: ${examplesOf(scope, [trust])}.`];
  if (trust.signedAs !== undefined)
    comment.push(`CONFIRM that these are your copies: they are signed under other names, such as ${trust.signedAs}.`);
  return [...comment, ...onAttestation(trust)];
}

function onSeen(scope: PlannedScope, trust: Proposal): string[] {
  const chosen = new Set(scope.trusts.map(idOfTrust));
  const passedOver = imagesUnder(scope, [trust])
    .flatMap(({ trusts }) => trusts)
    .flatMap((other) => (other.origin === 'seen' && !chosen.has(idOfTrust(other)) ? other.signer : []))
    .filter((signer) => signer !== trust.signer);
  const listing = findListing(scope.name);
  const gap = listing && describeGap(listing);
  return [
    `CONFIRM with the publisher that this identity is theirs, since anyone who can push can add a signature. It was only seen, on ${examplesOf(scope, [trust])}:`,
    trust.signer,
    ...(passedOver.length > 0 ? [`Also seen, and not trusted: ${listSome([...new Set(passedOver)].sort())}.`] : []),
    ...(trust.isForOneTag ? ['Its tag does not read as a version, so a release under another tag will not pass.'] : []),
    ...onAttestation(trust),
    ...(gap ? [gap] : []),
  ];
}

function onAttestation({ requirement }: Proposal): string[] {
  return requirement.type === 'attested' ? ['This signer has not signed them, so this asks for what it attests.'] : [];
}

function onPublished(scope: PlannedScope, trusts: readonly DraftTrust[]): string {
  if (scope.images.length === 0)
    return 'Nothing from here has verified yet. It is listed beside an image that has, with the same signer.';
  return `Verified: ${examplesOf(scope, trusts)}.`;
}

/** Names some images by their path below the scope's parent, and their tag if they have one. */
function examplesOf(scope: PlannedScope, trusts: readonly DraftTrust[]): string {
  const start = scope.name.lastIndexOf('/') + 1;
  const names = imagesUnder(scope, trusts).map(({ reference }) => {
    const digest = reference.tag === undefined ? `${reference.digest?.slice(0, 19) ?? ''}…` : undefined;
    return formatReference({ ...reference, digest }).slice(start);
  });
  return listSome([...new Set(names)]);
}
