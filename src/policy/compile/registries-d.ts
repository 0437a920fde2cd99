import { homedir } from 'node:os';
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import * as z from 'zod';
import { parseYaml } from '../../parse/strict-yaml.ts';
import { at, InputError } from '../../support/errors.ts';
import { decodeText, printable, quote } from '../../support/text.ts';
import type { StoreSection } from '../policy.ts';
import { isRegistriesD, type PolicySource } from '../read/source.ts';
import { validate, warnOfUnknownKeys } from '../schema/validate.ts';
import { foldScope, whyScopeNeverMatches } from '../scope-names.ts';

const url = z.string().nullish();
const sectionSchema = z.looseObject({
  lookaside: url,
  sigstore: url,
  'lookaside-staging': url,
  'sigstore-staging': url,
  // podman reads YAML 1.1, in which yes and no are booleans.
  'use-sigstore-attachments': z.union([z.boolean(), z.stringbool()], 'expected true or false').nullish(),
});
const fileSchema = z.looseObject({
  'default-docker': sectionSchema.nullish(),
  docker: z.record(z.string(), sectionSchema.nullable()).nullish(),
});

/** Reads a policy's registries.d files. As in podman, unknown keys are ignored; here they also raise a warning. */
export function compileStores(source: PolicySource, warn: (message: string) => void): Map<string, StoreSection> {
  const stores = new Map<string, StoreSection>();
  const definedIn = new Map<string, string>();
  for (const [name, bytes] of source.files) {
    if (!isRegistriesD(name)) continue;
    const file = printable(name);
    const warnHere = (message: string): void => warn(`${file}: ${message}`);
    at(file, () => {
      for (const [scope, section] of readSections(bytes, warnHere)) {
        const label = scope === undefined ? 'default-docker' : `scope ${quote(scope)}`;
        const other = definedIn.get(label);
        if (other !== undefined) throw new InputError(`${label} is defined in ${other} too`);
        definedIn.set(label, file);
        const folded = foldScope(scope ?? '');
        const problem = scope === '' ? 'use default-docker' : whyNeverMatches(folded);
        if (problem) warnHere(`${label} can never match: ${problem}`);
        else if (!stores.has(folded) || folded === scope)
          stores.set(
            folded,
            at(label, () => toStoreSection(section, source)),
          );
      }
    });
  }
  if (source.directory !== undefined && stores.get('')?.lookaside === undefined) {
    stores.set('', { ...stores.get(''), lookaside: podmanDefaultLookaside() });
  }
  return stores;
}

export function podmanDefaultLookaside(): string {
  const base = process.getuid?.() === 0 ? '/var/lib' : path.join(homedir(), '.local/share');
  return pathToFileURL(path.join(base, 'containers/sigstore')).href;
}

function whyNeverMatches(scope: string): string | undefined {
  return scope.endsWith('*') ? 'registries.d takes no "*" at the end of a scope' : whyScopeNeverMatches(scope);
}

type Section = z.infer<typeof sectionSchema>;

function readSections(bytes: Uint8Array, warn: (message: string) => void): [string | undefined, Section][] {
  const written = validate(fileSchema, parseYaml(decodeText(bytes)) ?? {});
  const sections: [string | undefined, Section][] = Object.entries(written.docker ?? {}).map(([scope, section]) => [
    scope,
    section ?? {},
  ]);
  if (written['default-docker']) sections.push([undefined, written['default-docker']]);
  warnOfUnknownKeys(written, fileSchema, warn);
  for (const [, section] of sections) warnOfUnknownKeys(section, sectionSchema, warn);
  return sections;
}

function toStoreSection(section: Section, { directory }: PolicySource): StoreSection {
  const lookaside = section.lookaside || section.sigstore || undefined;
  if (lookaside !== undefined) {
    // The URL may hold a password, so keep it out of error messages.
    const protocol = URL.parse(lookaside)?.protocol ?? '';
    if (!['https:', 'http:', 'file:'].includes(protocol))
      throw new InputError('lookaside must be an https, http or file URL');
    if (protocol === 'file:' && directory === undefined) {
      throw new InputError('a policy in a ConfigMap cannot read a file:// lookaside; serve it over HTTPS');
    }
  }
  return { lookaside, useAttachments: section['use-sigstore-attachments'] ?? undefined };
}
