// Tells apart why a call to a cloud failed. Only one of the causes is a missing permission, and to name that for the
// others sends the reader the wrong way.
import { digNumber } from '../parse/values.ts';
import { messageOf, systemCodeOf } from '../support/errors.ts';

export interface Explanation {
  readonly problem: string;
  readonly remedy: string;
}

/** A failure whose cause is known where it is thrown. */
export class CloudFailure extends Error {
  override name = 'CloudFailure';
  readonly remedy: string;

  constructor(message: string, remedy: string) {
    super(message);
    this.remedy = remedy;
  }
}

export function badSetting(problem: string): CloudFailure {
  return new CloudFailure(problem, "Correct that setting in Countersign's environment");
}

const NETWORK_REMEDY =
  'Check the way from Countersign to that service: DNS, egress rules, proxies, any ingress or firewall before it, and that it is up';
const THROTTLED_REMEDY = 'That service is limiting requests, so try again later';

/** Remedies, by a pattern for the error's code, name and message. The first that fits decides. */
const KNOWN_CAUSES: readonly [RegExp, string][] = [
  [
    /alert (?:certificate required|bad certificate|unknown ca)/,
    'Give a client certificate that it trusts. For Vault, set VAULT_CLIENT_CERT and VAULT_CLIENT_KEY',
  ],
  [
    /SELF_SIGNED_CERT|UNABLE_TO_(?:VERIFY|GET_ISSUER)/,
    'Give its CA in NODE_EXTRA_CA_CERTS or, for Vault, in VAULT_CACERT',
  ],
  [/CERT_ALTNAME_INVALID/, 'Use a name that its certificate has. For Vault, VAULT_TLS_SERVER_NAME can give that name'],
  [/CERT_HAS_EXPIRED/, "Renew that service's TLS certificate"],
  [/HTTP request to an HTTPS server/, 'It speaks HTTPS, so correct the scheme of its address'],
  [/invalid token/, 'Give Countersign a Vault token that is valid, since this one has expired or was revoked'],
  [
    /explicit deny|service control policy|VPC endpoint policy/,
    'Change the AWS policy that the message names, since no grant to the role outranks it',
  ],
  [/WRONG_VERSION_NUMBER/, 'It speaks plain HTTP, so correct the scheme of its address'],
  [/Vault is sealed/, 'Unseal Vault'],
  [
    /ForbiddenBy(?:Firewall|Connection)|is not allowed access|vpcServiceControls|VPC Service Controls/i,
    "Let the cluster's addresses through that service's firewall",
  ],
  [
    /SERVICE_DISABLED|API has not been used in project/,
    'Enable the API in the calling project, or name another one in GOOGLE_CLOUD_QUOTA_PROJECT',
  ],
  [
    /Signature (?:expired|not yet current)|RequestTimeTooSkewed|AADSTS700024/,
    "Check the clock of Countersign's machine",
  ],
  [/Throttl|TooManyRequests/i, THROTTLED_REMEDY],
];
/** What AWS answers if it does not know who is asking. It uses the statuses 400 and 403 for these too. */
const AWS_UNKNOWN_CALLER =
  /CredentialsProviderError|UnrecognizedClient|InvalidClientTokenId|InvalidSignature|ExpiredToken|InvalidIdentityToken|IDPRejectedClaim|AssumeRoleWithWebIdentity/;

/** `identity` is who Countersign is in that cloud, and `permission` is what the call needs. */
export function explainFailure(error: unknown, identity: string, permission: string): Explanation {
  const explanation = (remedy: string, addition?: string): Explanation => ({
    problem: [messageOf(error).trim(), addition].filter(Boolean).join('; '),
    remedy,
  });
  if (error instanceof CloudFailure) return explanation(error.remedy);
  const traits = traitsOf(error);
  const [, known] = KNOWN_CAUSES.find(([pattern]) => pattern.test(traits)) ?? [];
  if (known) return explanation(known);

  const status = statusOf(error);
  if (status === 429) return explanation(THROTTLED_REMEDY);
  if (status >= 500) return explanation('That service is failing, so try again later');
  if (isNetworkFailure(error) || traits.includes('FrontEndAnswer')) return explanation(NETWORK_REMEDY);
  if (error instanceof SignInFailure || status === 401 || AWS_UNKNOWN_CALLER.test(traits))
    return explanation(
      "Check Countersign's identity, and that the cloud trusts it",
      `Countersign could not sign in with ${identity}`,
    );
  if (status === 403 || traits.includes('AccessDenied'))
    return explanation('Grant that permission', `${identity} needs ${permission}`);
  return explanation('Check the name and the settings that the message is about');
}

/** The cloud gave no token for Countersign's own identity, so the call that needs it was never made. */
class SignInFailure extends Error {
  override name = 'SignInFailure';
}

export function signingIn<T>(work: Promise<T>): Promise<T> {
  return work.catch((error: unknown) => {
    if (error instanceof CloudFailure) throw error;
    throw new SignInFailure(messageOf(error), { cause: error });
  });
}

/** The error and its causes, outermost first. */
function chainOf(error: unknown): Error[] {
  return error instanceof Error ? [error, ...chainOf(error.cause)] : [];
}

function traitsOf(error: unknown): string {
  return chainOf(error)
    .flatMap((each) => [each.name, systemCodeOf(each), each.message])
    .join(' ');
}

/** The HTTP status, as our own calls, Google's library and AWS's SDK each give it. NaN if there was no answer. */
function statusOf(error: unknown): number {
  const statuses = chainOf(error).flatMap(({ ...fields }) => [
    digNumber(fields, 'status'),
    digNumber(fields, '$metadata', 'httpStatusCode'),
  ]);
  return statuses.find((status) => status > 0) ?? NaN;
}

function isNetworkFailure(error: unknown): boolean {
  return (
    chainOf(error).some(({ name }) => ['NoAnswer', 'TimeoutError', 'AbortError'].includes(name)) ||
    /\bE(?:CONNREFUSED|CONNRESET|TIMEDOUT|NOTFOUND|AI_AGAIN|HOSTUNREACH|NETUNREACH)\b/.test(traitsOf(error))
  );
}
