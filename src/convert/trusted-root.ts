// Builds a trusted_root.json for a converted policy. Countersign has no options to skip SCTs or log timestamps: it
// checks them if the trusted root lists such logs. So where a source policy turns such a check off, the matching logs
// are left out of the trusted root.
import { createPublicKey, X509Certificate } from 'node:crypto';
import { digList } from '../parse/values.ts';
import { sha256 } from '../support/bytes.ts';
import { at, InputError } from '../support/errors.ts';
import { quote } from '../support/text.ts';
import type { Conversion } from './conversion.ts';
import type { Fields } from './fields.ts';
import { pemBlocks } from './keys.ts';

/** The parts of a trusted_root.json that a source policy supplies. Missing parts come from Sigstore's public root. */
export interface RootParts {
  readonly certificateAuthorities?: readonly unknown[] | undefined;
  readonly ctlogs?: readonly unknown[] | undefined;
  readonly tlogs?: readonly unknown[] | undefined;
  readonly timestampAuthorities?: readonly unknown[] | undefined;
}

export interface Trust extends RootParts {
  readonly requireTlog: boolean;
  readonly requireTimestamp?: boolean;
  readonly ignoresSct?: boolean | undefined;
}

export interface TrustFields {
  readonly trustedRootPath?: string;
  readonly requireTlog: boolean;
  readonly requireTimestamp?: true;
}

const MEDIA_TYPE = 'application/vnd.dev.sigstore.trustedroot+json;version=0.1';
const PUBLIC_URL = /^https:\/\/(?:fulcio|rekor)\.sigstore\.dev\/?$/;
const ALWAYS = { start: '1970-01-01T00:00:00Z' };

/**
 * Returns the fields of a requirement that say which Sigstore root to trust, and whether a log entry and a timestamp
 * are required. Generates a trusted_root.json file if Sigstore's public root cannot express `trust`.
 */
export function trustFields(trust: Trust, isKeyless: boolean, conversion: Conversion): TrustFields {
  const { requireTlog, requireTimestamp } = trust;
  const demands = { requireTlog, ...(requireTimestamp && { requireTimestamp }) };
  if (!needsOwnRoot(trust, isKeyless)) return demands;
  const part = (name: keyof RootParts, isNeeded: boolean): readonly unknown[] => {
    if (!isNeeded) return [];
    if (trust[name]?.length === 0) throw new InputError(`it needs ${name}, and its trusted root lists none`);
    if (!trust[name])
      conversion.warnings.add('a trusted root holds a copy of parts of the public one, which TUF will not refresh');
    return trust[name] ?? digList(conversion.options.publicRoot, name);
  };
  // Rekor v2 entries have no integrated time, so the public log also needs the public timestamp authority.
  const usesPublicLog = requireTlog && trust.tlogs === undefined;
  const publicTimestamps = usesPublicLog ? digList(conversion.options.publicRoot, 'timestampAuthorities') : [];
  const root = {
    mediaType: MEDIA_TYPE,
    certificateAuthorities: part('certificateAuthorities', isKeyless),
    ctlogs: part('ctlogs', isKeyless && !trust.ignoresSct),
    tlogs: part('tlogs', requireTlog),
    timestampAuthorities: requireTimestamp
      ? part('timestampAuthorities', true)
      : (trust.timestampAuthorities ?? publicTimestamps),
  };
  return {
    trustedRootPath: conversion.addFile('trusted_root', 'json', `${JSON.stringify(root, null, 2)}\n`),
    ...demands,
  };
}

function needsOwnRoot(trust: Trust, isKeyless: boolean): boolean {
  const ownLogs = trust.requireTlog && trust.tlogs !== undefined;
  if (!isKeyless) return ownLogs || (trust.requireTimestamp === true && trust.timestampAuthorities !== undefined);
  const hasOwnPart = (trust.certificateAuthorities ?? trust.ctlogs ?? trust.timestampAuthorities) !== undefined;
  return ownLogs || hasOwnPart || !trust.requireTlog || trust.ignoresSct === true;
}

/**
 * Returns trusted-root CA entries for PEM certificates, one for each self-issued certificate, because each chain must
 * end in its trust anchor. Throws if none is self-issued.
 */
export function authoritiesOf(pem: string, uri?: string): unknown[] {
  const certificates = pemBlocks(pem).map((block) => at('a certificate', () => new X509Certificate(block)));
  const roots = certificates.filter((each) => each.checkIssued(each));
  if (roots.length === 0) throw new InputError('its certificates include no root');
  const others = certificates.filter((each) => !roots.includes(each));
  return roots.map((root) => ({
    uri,
    certChain: { certificates: [...others, root].map(({ raw }) => ({ rawBytes: raw.toString('base64') })) },
    validFor: ALWAYS,
  }));
}

export function logsOf(pem: string, baseUrl?: string): unknown[] {
  const key = at("a log's key", () => createPublicKey(pemBlocks(pem)[0])).export({ type: 'spki', format: 'der' });
  const publicKey = { rawBytes: key.toString('base64'), validFor: ALWAYS };
  return [{ baseUrl, hashAlgorithm: 'SHA2_256', publicKey, logId: { keyId: sha256(key).toString('base64') } }];
}

/**
 * Warns if a source policy gives the `url` of a private Fulcio or Rekor, but no keys for it. Kyverno and
 * policy-controller then still trust the keys of Sigstore's public root, which the policy's author may not expect.
 */
export function warnOfPrivateUrl(holder: Fields, hasOwnKeys: boolean, conversion: Conversion): void {
  const url = holder.text('url');
  if (url === undefined || hasOwnKeys || PUBLIC_URL.test(url)) return;
  conversion.warn(holder.placeOf('url'), `${quote(url)} picks no keys, so the public root is used; see --tuf-mirror`);
}
