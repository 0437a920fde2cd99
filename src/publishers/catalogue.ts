// What is known of how other people sign their images: one file for each publisher, in catalogue/. Only tools that write
// a policy for a person to review read it. The webhook never does, so an upgrade cannot add a signer.
import { readdirSync, readFileSync } from 'node:fs';
import * as z from 'zod';
import { parseYaml } from '../parse/strict-yaml.ts';
import { requirementSchema } from '../policy/schema/policy.ts';
import { digestField } from '../policy/schema/settings.ts';
import { fields, nonEmptyList, oneOf, text, validate } from '../policy/schema/validate.ts';
import { isPlainScope, isUnder } from '../policy/scope-names.ts';
import { at } from '../support/errors.ts';

/** Written from the folder above, so that it is also right for the bundle in dist/bundle/. */
const FOLDER = new URL('../publishers/catalogue/', import.meta.url);

const signerSchema = fields({
  basis: z.enum(['documented', 'derived', 'third-party']),
  /** Set if it signs no new release: the releases that it did sign. */
  retired: text.optional(),
  lookaside: z.url().optional(),
  requirement: requirementSchema,
});

const imagesSchema = fields({
  scopes: nonEmptyList(text.refine(isPlainScope, 'write a host or a path, with no "*", tag or digest')),
  /** Any one of them is enough. */
  signers: nonEmptyList(signerSchema).optional(),
  /** Set if no signature was found: what was seen instead. */
  unsigned: text.optional(),
  /** Set if the images are signed, but the catalogue lacks the key: how to get it. */
  missing: text.optional(),
  /** Builds that must not run, even if they are signed. */
  rejects: nonEmptyList(
    fields({ digest: digestField.optional(), tag: text.optional(), reason: text }).check(oneOf(['digest', 'tag'])),
  ).optional(),
  /** For the scheduled check: the repository to try, if it is not the first scope, and a pattern for its releases' tags. */
  sample: text.optional(),
  releaseTags: text.optional(),
}).check(oneOf(['signers', 'unsigned', 'missing']));

const publisherSchema = fields({
  title: text,
  readOn: text.regex(/^\d{4}-\d\d$/, 'write the month in which the sources were read, as 2030-01'),
  sources: nonEmptyList(text),
  note: text.optional(),
  images: nonEmptyList(imagesSchema),
});

export type PublisherSigner = z.infer<typeof signerSchema>;
/** Some of a publisher's images, which are all signed in the same way. */
export type PublisherImages = z.infer<typeof imagesSchema>;
export type Publisher = z.infer<typeof publisherSchema> & { readonly name: string };

/** The part of the catalogue that covers one repository. */
export interface Listing {
  readonly publisher: Publisher;
  readonly images: PublisherImages;
  readonly scope: string;
}

let catalogue: { publishers: Publisher[]; listings: Listing[] } | undefined;

function loaded(): NonNullable<typeof catalogue> {
  if (catalogue) return catalogue;
  const files = readdirSync(FOLDER).filter((file) => file.endsWith('.yaml'));
  const publishers = files
    .map((file) => file.replace(/\.yaml$/, ''))
    .sort()
    .map(readPublisher);
  const listings = publishers.flatMap((publisher) =>
    publisher.images.flatMap((images) => images.scopes.map((scope) => ({ publisher, images, scope }))),
  );
  catalogue = { publishers, listings: listings.sort((a, b) => b.scope.length - a.scope.length) };
  return catalogue;
}

function readPublisher(name: string): Publisher {
  const written = readFileSync(new URL(`${name}.yaml`, FOLDER), 'utf8');
  return { name, ...at(`the catalogue's ${name}.yaml`, () => validate(publisherSchema, parseYaml(written))) };
}

export function allPublishers(): readonly Publisher[] {
  return loaded().publishers;
}

/** Returns the most specific listing for a repository. */
export function findListing(repository: string): Listing | undefined {
  return loaded().listings.find(({ scope }) => isUnder(repository, scope));
}

/** True if a scope with this name would cover an image that the catalogue says anything about. */
export function touchesCatalogue(name: string): boolean {
  return loaded().listings.some(({ scope }) => isUnder(name, scope) || isUnder(scope, name));
}

export function readPublisherKey(name: string): Buffer {
  return readFileSync(new URL(`keys/${name}`, FOLDER));
}
