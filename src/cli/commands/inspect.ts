import { readFile } from 'node:fs/promises';
import { stringify } from 'yaml';
import { parseImage, type Reference } from '../../image/reference.ts';
import { inspectImage, type FoundSignature } from '../../inspect/inspect.ts';
import { suggestPolicy } from '../../inspect/suggest-policy.ts';
import type { JsonObject } from '../../parse/values.ts';
import { LayeredRegistryConfig, toNamedHosts } from '../../policy/in-force/registry-config.ts';
import type { Policy } from '../../policy/policy.ts';
import { RegistryClient } from '../../registry/client.ts';
import { readTrustedRoot, type TrustedRoot } from '../../signature/sigstore/trusted-root.ts';
import { at, InputError, located } from '../../support/errors.ts';
import { decodeText, printable, quote } from '../../support/text.ts';
import { EXIT, type ExitCode, wrapForStdout, paint, print, printJson, warn } from '../output.ts';
import { loadPolicies, loginsFor, type PublicRootFlags, publicRootFor, type RegistryFlags } from '../setup.ts';

export interface InspectFlags extends PublicRootFlags, RegistryFlags {
  readonly policy?: string;
  readonly lookaside?: string;
  readonly trustedRoot?: string;
  readonly output: 'text' | 'json';
}

const FORMAT_NAMES = {
  openpgp: 'GPG',
  cosign: 'cosign legacy',
  dsse: 'cosign legacy',
  bundle: 'sigstore bundle',
  'notation-jws': 'Notation (JWS)',
  'notation-cose': 'Notation (COSE)',
  'signed-manifest': 'a statement in a signed manifest',
};
const STORE_NAMES = {
  lookaside: 'lookaside',
  extension: 'extension API',
  'sig-tag': '.sig tag',
  'att-tag': '.att tag',
  referrer: 'referrer',
};
const POLICY_INTRO =
  'This policy.yaml requires what was found. Anyone who can push can add a signature, so keep only signers that you trust.';
/** The column at which the values of a signature's details start. */
const VALUE_COLUMN = 11;

export async function inspect(image: string, flags: InspectFlags): Promise<ExitCode> {
  const reference = at(quote(image), () => parseImage(image));
  const registries = registryConfigFor(
    reference,
    await loadPolicies(flags.policy === undefined ? [] : [flags.policy]),
    flags.lookaside,
  );
  const root =
    flags.trustedRoot === undefined ? (await publicRootFor(flags)).current : await readRoot(flags.trustedRoot);
  const caller = {
    registries,
    keychain: await loginsFor(flags),
    imageHost: reference.host,
    namespace: '',
  };
  const { digest, signatures, failures } = await inspectImage(
    new RegistryClient({ certsDir: flags.certsDir }),
    caller,
    reference,
    root,
  );
  const problems = [...new Set(failures.map(({ code, reason }) => `${code}: ${reason}`))];
  const policy = suggestPolicy(reference, signatures, flags.trustedRoot);
  if (flags.output === 'json') {
    printJson({ image, digest, signatures, problems, policy: policy ?? null });
  } else {
    print(
      `${wrapForStdout(printable(image))}\n${wrapForStdout(digest)}\n\n${signatures.map(render).join('\n\n') || wrapForStdout('No signature or attestation was found.')}`,
    );
    if (registries.store(reference).lookaside === undefined)
      print(`\n${wrapForStdout('No lookaside was searched for GPG signatures; give --lookaside or --policy.')}`);
    if (policy) print(`\n${wrapForStdout(POLICY_INTRO)}\n\n${toYaml(policy)}`);
    for (const problem of problems) warn(`the list may be incomplete: ${problem}`);
  }
  return problems.length > 0 ? EXIT.error : EXIT.allow;
}

/**
 * Returns the registry settings for `inspect`. The user named these hosts, so they may have local addresses. As in
 * docker and cosign, a loopback registry may use plain HTTP, unless a policy is given.
 */
function registryConfigFor(
  { host }: Reference,
  policies: readonly Policy[],
  lookaside: string | undefined,
): LayeredRegistryConfig {
  const lookasideUrl = lookaside === undefined ? undefined : URL.parse(lookaside);
  if (lookasideUrl === null) throw new InputError('--lookaside takes an https, http or file URL');
  const isLocal = policies.length === 0 && /^(?:localhost|127\.\d+\.\d+\.\d+)(?::|$)/.test(host);
  const given = {
    registries: isLocal ? [{ prefix: host, location: host, insecure: true, blocked: false, mirrors: [] }] : [],
    stores: new Map([['', { lookaside, useAttachments: true }]]),
    aliases: new Map(),
    authorities: [],
  };
  return new LayeredRegistryConfig(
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

function toYaml(policy: JsonObject): string {
  return stringify(policy, { lineWidth: 0 })
    .split('\n')
    .map((line) => printable(line))
    .join('\n');
}

function render(signature: FoundSignature): string {
  const { kind, verified, note, store, label, format, platform, signer, predicateType, signedReference, time } =
    signature;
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
    value === undefined ? [] : wrapForStdout(`  ${name}`.padEnd(VALUE_COLUMN) + printable(value), VALUE_COLUMN),
  );
  const status = verified
    ? paint('allow', 'verified against the trusted root')
    : `${paint('error', 'UNVERIFIED')}: ${note ?? ''}`;
  return [wrapForStdout(`${kind}, ${status}`, 2), ...lines].join('\n');
}
