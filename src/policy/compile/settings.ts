import { X509Certificate } from 'node:crypto';
import { toPlatform } from '../../image/platform.ts';
import { foldHost, isHost, tryParseReference } from '../../image/reference.ts';
import { parseMoment } from '../../parse/date.ts';
import { at, InputError } from '../../support/errors.ts';
import { quote } from '../../support/text.ts';
import type { TrustLoader } from '../keys/trust-loader.ts';
import type { Exception, ImageSelection, LabelRule, RegistryAuthority, Settings } from '../policy.ts';
import type { WrittenSettings } from '../schema/settings.ts';
import { foldScope, whyDigestNeverMatches, whyScopeNeverMatches } from '../scope-names.ts';

export function compileSettings(written: WrittenSettings, warn: (message: string) => void): Settings {
  const { mode = 'enforce', onError = 'deny', namespaces, namespaceSelector, exceptions = [], platforms } = written;
  const toSelection = (entry: { images: string[]; namespaces?: string[] | undefined }): ImageSelection => {
    const scopes = entry.images.map((scope) => exceptionScope(scope, warn));
    const starred = scopes.filter((scope) => scope.endsWith('*') && !whyScopeNeverMatches(scope));
    const prefixes = starred.map((scope) => scope.slice(0, -1));
    return { scopes: new Set(scopes), prefixes, namespaces: entry.namespaces && new Set(entry.namespaces) };
  };
  return {
    mode,
    onError,
    namespaces: namespaces && new Set(namespaces),
    selector: namespaceSelector && compileSelector(namespaceSelector),
    platforms: platforms?.map((platform) => toPlatform(...(platform.split('/') as [string, string, string?]))),
    bans: new Map(written.bans?.map(({ digest, reason }) => [digest, { reason }])),
    exceptions: exceptions.map(({ until, reason, ...selection }, index): Exception => ({
      ...toSelection(selection),
      until: until === undefined ? Infinity : at(`exceptions[${index}].until`, () => parseMoment(String(until))),
      reason,
    })),
    pinExceptions: written.pinExceptions?.map(toSelection) ?? [],
  };
}

function compileSelector(selector: NonNullable<WrittenSettings['namespaceSelector']>): LabelRule[] {
  const { matchLabels = {}, matchExpressions = [] } = selector;
  const exact = Object.entries(matchLabels).map(([key, value]): LabelRule => ({
    key,
    operator: 'In',
    values: [value],
  }));
  return [...exact, ...matchExpressions];
}

function exceptionScope(written: string, warn: (message: string) => void): string {
  const pinned = tryParseReference(written);
  const scope = foldScope(written);
  const problem = pinned?.digest === undefined ? whyScopeNeverMatches(scope) : whyDigestNeverMatches(written);
  if (problem) warn(`the exception for ${quote(written)} can never match: ${problem}`);
  return pinned?.digest === undefined ? scope : `${pinned.name}@${pinned.digest}`;
}

export function compileAuthorities(
  entries: WrittenSettings['registryCAs'] = [],
  trust: TrustLoader,
): RegistryAuthority[] {
  return entries.map((entry, index) =>
    at(`registryCAs[${index}]`, () => {
      const host = entry.host === undefined ? undefined : foldHost(entry.host);
      if (host !== undefined && !isHost(host))
        throw new InputError('host takes a name and optional port, and nothing else');
      return toAuthority(host, trust.certificates(entry, 'ca'));
    }),
  );
}

export function toAuthority(host: string | undefined, certificates: readonly Uint8Array[]): RegistryAuthority {
  return { host, pem: certificates.map((der) => new X509Certificate(der).toString()).join('') };
}
