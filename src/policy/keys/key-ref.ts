// cosign's URIs for keys in a KMS or a Kubernetes Secret. Each pattern matches the whole URI, because the URI decides
// where credentials are sent.
import { InputError } from '../../support/errors.ts';
import { quote } from '../../support/text.ts';

export type KeyRef = { readonly uri: string } & (
  | {
      readonly service: 'aws';
      readonly id: string;
      readonly region: string | undefined;
      readonly endpoint: string | undefined;
    }
  | { readonly service: 'google'; readonly key: string; readonly version: string | undefined }
  | { readonly service: 'azure'; readonly host: string; readonly name: string; readonly version: string | undefined }
  | { readonly service: 'vault'; readonly name: string }
  | { readonly service: 'kubernetes'; readonly namespace: string; readonly name: string }
);

export type KeyRefOf<Service extends KeyRef['service']> = Extract<KeyRef, { service: Service }>;

/** The key is disabled or deleted, as opposed to temporarily unreachable. */
export class KeyGone extends Error {
  override name = 'KeyGone';
}

const AWS =
  /^awskms:\/\/([\w.-]+(?::\d+)?)?\/((?:arn:aws[a-z-]*:kms:([a-z0-9-]+):\d{12}:(?:key\/|(?=alias\/)))?(?:alias\/[\w/-]+|(?:mrk-)?[0-9a-f-]{32,36}))$/;
const GOOGLE =
  /^gcpkms:\/\/(projects\/\w[\w.:-]*\/locations\/[\w-]+\/keyRings\/[\w-]+\/cryptoKeys\/[\w-]+)(?:\/(?:cryptoKeyVersions|versions)\/(\d+))?$/;
const AZURE =
  /^azurekms:\/\/([a-z0-9-]+\.(?:vault|managedhsm)\.(?:azure\.net|azure\.cn|usgovcloudapi\.net))\/([a-z0-9-]+)(?:\/([a-z0-9]+))?$/i;
const VAULT = /^(?:hashivault|openbao):\/\/(\w(?:[\w.-]*\w)?)$/;
const KUBERNETES = /^k8s:\/\/([a-z0-9][a-z0-9-]*)\/([a-z0-9][a-z0-9.-]*)$/;

const FORMS = [
  'awskms:///alias/NAME, with a key ID or an ARN in place of the alias',
  'gcpkms://projects/P/locations/L/keyRings/R/cryptoKeys/K[/cryptoKeyVersions/V]',
  'azurekms://VAULT.vault.azure.net/KEY[/VERSION]',
  'hashivault://KEY',
  'openbao://KEY',
  'k8s://NAMESPACE/NAME',
];

/**
 * Parses a key URI, or throws an `InputError` that shows the expected form. An Azure host must be in one of Azure's
 * vault domains, but an AWS URI may name any HTTPS endpoint. This does not check that the key exists, or that the
 * policy is allowed to use it.
 */
export function parseKeyRef(uri: string): KeyRef {
  const [, endpoint, id, region] = AWS.exec(uri) ?? [];
  if (id) return { uri, service: 'aws', id, region, endpoint: endpoint && `https://${endpoint}` };
  const [, key, keyVersion] = GOOGLE.exec(uri) ?? [];
  if (key) return { uri, service: 'google', key, version: keyVersion };
  const [, host, name, version] = AZURE.exec(uri) ?? [];
  if (host && name) return { uri, service: 'azure', host: host.toLowerCase(), name, version };
  const [, transitKey] = VAULT.exec(uri) ?? [];
  if (transitKey) return { uri, service: 'vault', name: transitKey };
  const [, namespace, secret] = KUBERNETES.exec(uri) ?? [];
  if (namespace && secret) return { uri, service: 'kubernetes', namespace, name: secret };
  throw new InputError(`${quote(uri)} ${formOf(uri)}`);
}

function formOf(uri: string): string {
  const scheme = (text: string): string => text.split(':', 1).join('');
  const form = FORMS.find((each) => scheme(each) === scheme(uri));
  return form
    ? `does not have the form ${form}`
    : `has no known scheme; expected one of ${FORMS.map(scheme).join(', ')}`;
}
