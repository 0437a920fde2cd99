// Recognises the registry hosts of AWS, Google and Azure. The result decides where a cloud token may be sent, so each
// pattern matches a whole host, with no port.

export type CloudRegistry =
  | {
      readonly cloud: 'aws';
      readonly region: string;
      readonly isFips: boolean;
      readonly isDualStack: boolean;
      readonly isPublic?: true;
    }
  | { readonly cloud: 'google' | 'azure' };

/**
 * An AWS region. Digits are allowed only at the end, or `…ecr.s3-us-west-2.amazonaws.com` would match, and anyone can
 * own that host as an S3 bucket.
 */
const REGION = String.raw`[a-z]{2,4}(?:-[a-z]+)+-\d{1,2}`;
const ECR = new RegExp(String.raw`^\d{12}\.dkr[.-]ecr(-fips)?\.(${REGION})\.(.+)$`);
const ECR_SUFFIXES = [
  'amazonaws.com',
  'amazonaws.com.cn',
  'amazonaws.eu',
  'c2s.ic.gov',
  'sc2s.sgov.gov',
  'cloud.adc-e.uk',
  'csp.hci.ic.gov',
];
const DUAL_STACK_SUFFIXES = ['on.aws', 'on.amazonwebservices.com.cn'];
/** ECR Public, whose logins come from one region for everyone. */
const ECR_PUBLIC = { host: 'public.ecr.aws', dualStackHost: 'ecr-public.aws.com', region: 'us-east-1' };
const GOOGLE =
  /^(?:(?:(?:us|eu|asia|marketplace)\.)?gcr\.io|[a-z0-9-]+-docker\.pkg\.dev|docker\.[a-z0-9-]+\.rep\.pkg\.dev|(?:[a-z0-9-]+-)?docker\.s3nsregistry\.fr)$/;
const AZURE = /^[a-z0-9-]+(?:\.[a-z0-9]+\.geo)?\.azurecr\.(?:io|cn|us)$/;

/** Returns the cloud that operates `host`, or undefined. A match does not say which customer owns the registry. */
export function cloudRegistryOf(host: string): CloudRegistry | undefined {
  if (host === ECR_PUBLIC.host || host === ECR_PUBLIC.dualStackHost)
    return {
      cloud: 'aws',
      region: ECR_PUBLIC.region,
      isFips: false,
      isDualStack: host !== ECR_PUBLIC.host,
      isPublic: true,
    };
  const [, fips, region, suffix = ''] = ECR.exec(host) ?? [];
  const isDualStack = DUAL_STACK_SUFFIXES.includes(suffix);
  if (region && (isDualStack || ECR_SUFFIXES.includes(suffix)))
    return { cloud: 'aws', region, isFips: fips !== undefined, isDualStack };
  if (GOOGLE.test(host)) return { cloud: 'google' };
  return AZURE.test(host) ? { cloud: 'azure' } : undefined;
}
