import { type Command, InvalidArgumentError, Option } from 'commander';
import { parseDuration } from '../parse/duration.ts';
import { InputError, messageOf } from '../support/errors.ts';

/** Returns an option that can also be set in the environment: `--tag-ttl` as `COUNTERSIGN_TAG_TTL`. */
export function option(flags: string, description: string): Option {
  const plain = new Option(flags, description);
  return plain.env(`COUNTERSIGN_${plain.name().toUpperCase().replaceAll('-', '_')}`);
}

/** Returns a repeatable option. Its environment variable takes a comma-separated list. */
export function listOption(flags: string, description: string): Option {
  const result = option(flags, description);
  return result.argParser((value: string, previous: string[] | undefined) => [
    ...(previous ?? []),
    ...(value === process.env[result.envVar ?? ''] ? value.split(',') : [value]),
  ]);
}

export function parseDurationArgument(value: string): number {
  try {
    return parseDuration(value);
  } catch (error) {
    throw new InvalidArgumentError(messageOf(error));
  }
}

export function durationOption(name: string, description: string, byDefault: string): Option {
  const parse = (value: string): number => (value === 'off' ? 0 : parseDurationArgument(value));
  return option(`${name} <duration>`, description).argParser(parse).default(parse(byDefault), byDefault);
}

export function integerOption(flags: string, description: string, least: number, most: number): Option {
  return option(flags, description).argParser((value: string) => {
    if (/^\d+$/.test(value) && Number(value) >= least && Number(value) <= most) return Number(value);
    throw new InvalidArgumentError(`Expected a whole number from ${least} to ${most}.`);
  });
}

export function outputOption(...formats: string[]): Option {
  return option('-o, --output <format>', 'how to print the result').choices(formats).default('text');
}

export const kubeconfig = (): Option => option('--kubeconfig <file>', 'the cluster to use');
export const ownNamespace = (): Option =>
  option('--own-namespace <name>', "Countersign's namespace, whose policies are cluster policies");
export const imageTimeout = (byDefault: string): Option =>
  durationOption('--timeout', 'the longest wait for one image', byDefault);
export const examples = (...lines: string[]): string => `\nExamples:\n${lines.map((line) => `  ${line}`).join('\n')}`;

export function addLoginOptions(command: Command): Command {
  return command
    .addOption(
      listOption(
        '--cloud-login <host>',
        "log in to this ECR, Artifact Registry or ACR host with the cloud's identity; takes *; repeatable",
      ),
    )
    .addOption(
      option('--credential-provider-config <file>', "the kubelet's CredentialProviderConfig, for other clouds"),
    )
    .addOption(option('--credential-provider-bin-dir <directory>', 'where its plugins are'))
    .addOption(option('--certs-dir <directory>', "client certificates for registries, as in podman's certs.d"));
}

export function addTufOptions(command: Command, refresh: Option): Command {
  return command
    .addOption(refresh)
    .addOption(option('--tuf-mirror <url>', "a TUF repository to use in place of Sigstore's public one"))
    .addOption(option('--tuf-root <file>', "that repository's first root.json, unless it mirrors the public one"))
    .addOption(option('--tuf-cache <directory>', 'where to keep TUF metadata (default: a temporary directory)'));
}

/**
 * Deletes from `env` the command's variables that should be treated as unset: empty values, false booleans, and the
 * `tcp://…` values that Kubernetes injects for a Service. Commander would read any value of a boolean as true, and an
 * empty string as a value. Throws if a boolean is neither true nor false.
 */
export function tidyEnvironment({ options }: Command, env: NodeJS.ProcessEnv): void {
  for (const each of options) {
    const { envVar = '' } = each;
    const value = env[envVar];
    if (value === undefined) continue;
    // If the namespace has a Service named countersign, Kubernetes sets COUNTERSIGN_PORT to a tcp:// URL in its pods.
    const isUnset =
      value === '' || value.startsWith('tcp://') || (each.isBoolean() && /^(?:false|0|no|off)$/i.test(value));
    if (isUnset) Reflect.deleteProperty(env, envVar);
    else if (each.isBoolean() && !/^(?:true|1|yes|on)$/i.test(value))
      throw new InputError(`${envVar} must be true or false`);
  }
}

export const customWorkload = (): Option =>
  listOption(
    '--custom-workload <kind>',
    'also judge this kind, written GROUP/VERSION/KIND/RESOURCE=TEMPLATE.PATH; repeatable',
  );
export const pullSecret = (): Option =>
  listOption('--pull-secret <name>', "a pull Secret in Countersign's namespace that serves every pod; repeatable");
export const tufUpdate = (): Option => option('--tuf-update', 'refresh the public Sigstore root through TUF first');
export const excludeNamespace = (): Option =>
  listOption('--exclude-namespace <name>', "repeatable; '' for none (default: kube-system and Countersign's own)");

/** Adds the flags with which a user offers their own trust. */
export function addOfferOptions(command: Command): Command {
  return command
    .addOption(listOption('--key <file>', 'a public key, GPG keyring or root certificate of yours; repeatable'))
    .addOption(option('--trusted-root <file>', "a private Sigstore's trusted_root.json, in place of the public one"))
    .addOption(option('--lookaside <url>', 'where GPG signatures are published'));
}
