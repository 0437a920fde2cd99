import { readFile } from 'node:fs/promises';
import path from 'node:path';
import { stringify } from 'yaml';
import { parseImage, type Reference } from '../../image/reference.ts';
import { PolicyAccess, toNamedHosts } from '../../policy/access.ts';
import type { Policy } from '../../policy/policy.ts';
import { RegistryClient } from '../../registry/client.ts';
import { loadLocalLogins } from '../../registry/local-logins.ts';
import { readTrustedRoot, type TrustedRoot } from '../../signature/sigstore/trusted-root.ts';
import { at, InputError, located } from '../../support/errors.ts';
import { decodeText, printable, quote } from '../../support/text.ts';
import type { JsonObject } from '../../support/values.ts';
import { inspectImage, type Sighting } from '../../verify/inspect.ts';
import type { TufFlags } from '../options.ts';
import { EXIT, type ExitCode, paint, print, printJson, warn } from '../output.ts';
import { loadPolicies, publicRootFor } from '../setup.ts';

export interface InspectFlags extends TufFlags {
  readonly policy?: string;
  readonly lookaside?: string;
  readonly trustedRoot?: string;
  readonly output: 'text' | 'json';
}

const FORMAT_NAMES = { openpgp: 'GPG', cosign: 'cosign legacy', dsse: 'cosign legacy', bundle: 'sigstore bundle' };
const STORE_NAMES = {
  lookaside: 'lookaside',
  extension: 'extension API',
  'sig-tag': '.sig tag',
  'att-tag': '.att tag',
  referrer: 'referrer',
};

export async function inspect(image: string, flags: InspectFlags): Promise<ExitCode> {
  const reference = at(quote(image), () => parseImage(image));
  const access = accessFor(
    reference,
    await loadPolicies(flags.policy === undefined ? [] : [flags.policy]),
    flags.lookaside,
  );
  const root =
    flags.trustedRoot === undefined ? (await publicRootFor(flags)).current : await readRoot(flags.trustedRoot);
  const caller = { access, keychain: await loadLocalLogins(process.env, warn), imageHost: reference.host, lane: '' };
  const { digest, signatures, failures } = await inspectImage(new RegistryClient(), caller, reference, root);
  const problems = [...new Set(failures.map(({ code, message }) => `${code}: ${message}`))];
  const policy = suggestPolicy(reference, signatures, flags.trustedRoot);
  if (flags.output === 'json') {
    printJson({ image, digest, signatures, problems, policy: policy ?? null });
  } else {
    print(
      `${printable(image)}\n${digest}\n\n${signatures.map(render).join('\n\n') || 'No signature or attestation was found.'}`,
    );
    if (access.store(reference).lookaside === undefined)
      print('\nNo lookaside was searched for GPG signatures; give --lookaside or --policy.');
    if (policy)
      print(
        `\nThis policy.yaml requires what was found. Anyone who can push can add a signature, so keep only signers that you trust.\n\n${toYaml(policy)}`,
      );
    for (const problem of problems) warn(`the list may be incomplete: ${problem}`);
  }
  return problems.length > 0 ? EXIT.error : EXIT.allow;
}

/** The user named these hosts, so they may be local. As with docker and cosign, a local registry may speak plain HTTP. */
function accessFor({ host }: Reference, policies: readonly Policy[], lookaside: string | undefined): PolicyAccess {
  const lookasideUrl = lookaside === undefined ? undefined : URL.parse(lookaside);
  if (lookasideUrl === null) throw new InputError('--lookaside takes an https, http or file URL');
  const isLocal = policies.length === 0 && /^(?:localhost|127\.\d+\.\d+\.\d+)(?::|$)/.test(host);
  const given = {
    registries: isLocal ? [{ prefix: host, location: host, insecure: true, blocked: false, mirrors: [] }] : [],
    stores: new Map([['', { lookaside, useAttachments: true }]]),
    authorities: [],
  };
  return new PolicyAccess(
    [given, ...policies],
    toNamedHosts([host, lookasideUrl?.host ?? host, ...policies.flatMap(({ namedHosts }) => namedHosts)]),
  );
}

function readRoot(file: string): Promise<TrustedRoot> {
  return readFile(file)
    .then((bytes) => readTrustedRoot(decodeText(bytes)))
    .catch((error: unknown) => {
      throw located(file, error);
    });
}

function suggestPolicy(
  { name }: Reference,
  signatures: readonly Sighting[],
  rootFile: string | undefined,
): JsonObject | undefined {
  const requirements = signatures.flatMap(({ requirement, verified }) => {
    // A certificate that does not verify could name anyone.
    if (!requirement || ('keyless' in requirement && !verified)) return [];
    return JSON.stringify(
      'keyless' in requirement && rootFile ? { ...requirement, trustedRootPath: path.basename(rootFile) } : requirement,
    );
  });
  if (requirements.length === 0) return undefined;
  return {
    default: [{ type: 'reject' }],
    transports: { docker: { [name]: [...new Set(requirements)].map((each): unknown => JSON.parse(each)) } },
  };
}

function toYaml(policy: JsonObject): string {
  return stringify(policy, { lineWidth: 0 })
    .split('\n')
    .map((line) => printable(line))
    .join('\n');
}

function render(sighting: Sighting): string {
  const { kind, verified, note, store, label, format, platform, signer, predicateType, signedReference, time } =
    sighting;
  const details = {
    store: `${STORE_NAMES[store]}, ${label}`,
    format: FORMAT_NAMES[format],
    platform,
    type: predicateType,
    [verified ? 'signer' : 'claims']: signer,
    name: signedReference,
    time: time && (verified ? time : `${time} (unverified)`),
  };
  const lines = Object.entries(details).flatMap(([name, value]) =>
    value === undefined ? [] : `  ${name.padEnd(9)}${printable(value)}`,
  );
  const standing = verified
    ? paint('allow', 'verified against the trusted root')
    : `${paint('error', 'UNVERIFIED')}: ${note ?? ''}`;
  return [`${kind}, ${standing}`, ...lines].join('\n');
}
