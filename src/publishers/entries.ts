// Turns the catalogue's entries into trusts, and into the scopes and comments of a policy.
import type { Ban } from '../policy/policy.ts';
import type { WrittenRequirement } from '../policy/schema/policy.ts';
import type { CommentedScope } from '../policy/tools/yaml-text.ts';
import { anyOfThese, type NamedFile, type Trust, underRoot, withPaths } from '../policy/trust.ts';
import { type Listing, type Publisher, type PublisherSigner, readPublisherKey } from './catalogue.ts';

export interface PublisherTrust extends Trust {
  readonly origin: 'catalogue';
  readonly listing: Listing;
  readonly signer: PublisherSigner;
}

const BASES = {
  documented: 'as the publisher documents it',
  derived: "derived from the publisher's release workflow",
  'third-party': 'as a third party reports it',
};

/** Returns the listing's signers, the current ones first. `root` takes the place of Sigstore's public root. */
export function trustsOf(listing: Listing, root?: NamedFile): PublisherTrust[] {
  const signers = (listing.images.signers ?? []).toSorted((a, b) => Number('retired' in a) - Number('retired' in b));
  return signers.map((signer) => {
    const files = new Map<string, Uint8Array>();
    const requirement = withPaths(signer.requirement, (name) => {
      files.set(name, readPublisherKey(name));
      return name;
    });
    return underRoot({ origin: 'catalogue', listing, signer, requirement, files, lookaside: signer.lookaside }, root);
  });
}

/**
 * Returns the signers that a policy needs for images that verified under `verifying`: every current one, since the next
 * release may come from any. One that is retired, or that only a third party reports, must be among those.
 */
export function trustsToWrite(
  listing: Listing,
  verifying: readonly PublisherTrust[],
  root?: NamedFile,
): PublisherTrust[] {
  const isNeeded = ({ signer }: PublisherTrust): boolean =>
    (signer.retired === undefined && signer.basis !== 'third-party') ||
    verifying.some((each) => each.signer === signer);
  return trustsOf(listing, root).filter(isNeeded);
}

export function bansOf(listing: Listing | undefined): Map<string, Ban> {
  return new Map(listing?.images.rejects?.flatMap(({ digest, reason }) => (digest ? [[digest, { reason }]] : [])));
}

/** Returns the reason if the listing says that the image's tag must not run. */
export function rejectionOfTag({ images }: Listing, tag: string | undefined): string | undefined {
  return tag === undefined ? undefined : images.rejects?.find((each) => each.tag === tag)?.reason;
}

/** Returns a `reject` scope for each build that the listing says must not run. */
export function rejectingScopes({ images, publisher }: Listing, repository: string): CommentedScope[] {
  return (images.rejects ?? []).map(({ digest, tag = '', reason }) => ({
    name: digest ? `${repository}@${digest}` : `${repository}:${tag}`,
    comment: [`From the catalogue's entry ${publisher.name}: ${reason}.`],
    requirements: [{ type: 'reject' }],
  }));
}

/** Says where the trusts of one listing came from. */
export function describeEntry(trusts: readonly PublisherTrust[]): string[] {
  const { publisher } = trusts[0]?.listing ?? {};
  if (!publisher) return [];
  const bases = [...new Set(trusts.map(({ signer }) => BASES[signer.basis]))].join(', and ');
  const retired = trusts.flatMap(({ signer }) => signer.retired ?? []);
  return [
    `From the catalogue's entry ${publisher.name} (${publisher.title}), read in ${publisher.readOn}: ${bases}.`,
    ...retired.map((releases) => `The last signer here is retired. Remove it once you run none of these: ${releases}.`),
  ];
}

/** Returns a scope that needs no other file, for printing. A lookaside cannot be part of it, so its comment names that. */
export function standaloneScopes(scope: string, trusts: readonly PublisherTrust[]): CommentedScope[] {
  const [first] = trusts;
  if (!first) return [];
  const lookasides = trusts.flatMap(({ lookaside }) =>
    lookaside === undefined
      ? []
      : `Its GPG signatures need a registries.d file that gives it the lookaside ${lookaside}`,
  );
  const comment = [...describeEntry(trusts), ...lookasides];
  const requirements = anyOfThese(trusts.map(withKeyInside));
  return [{ name: scope, comment, requirements }, ...rejectingScopes(first.listing, scope)];
}

function withKeyInside({ requirement, files }: Trust): WrittenRequirement {
  const entries = Object.entries(requirement).map(([field, value]: [string, unknown]) =>
    field === 'keyPath' ? ['keyData', Buffer.from(files.get(String(value)) ?? []).toString()] : [field, value],
  );
  return Object.fromEntries(entries) as WrittenRequirement;
}

/** Says what the catalogue knows of images that it has no signer for. */
export function describeGap({ publisher, images }: Listing): string | undefined {
  if (images.unsigned !== undefined)
    return `The catalogue (${publisher.title}, ${publisher.readOn}) says that the publisher does not sign this. ${images.unsigned}`;
  return images.missing && `The catalogue lacks the key of ${publisher.title}. ${images.missing}`;
}

/** How a publisher signs, in a word. */
export function kindOfPublisher({ images }: Publisher): 'keyless' | 'key' | 'key missing' | 'unsigned' {
  const [signer] = images.flatMap(({ signers = [] }) => signers);
  if (signer) return Object.hasOwn(signer.requirement, 'keyless') ? 'keyless' : 'key';
  return images.some(({ missing }) => missing) ? 'key missing' : 'unsigned';
}
