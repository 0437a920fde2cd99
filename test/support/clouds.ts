// Stand-ins for the clouds' services, behind a proxy that leads every host to loopback. They follow the vendors' documents,
// and prove no more than that.
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { issueCertificate } from '../../src/tls/issue.ts';
import { scratch } from './process.ts';
import { listen, Registry } from './registry.ts';

export const HOSTS = {
  aws: '123456789012.dkr.ecr.eu-west-1.amazonaws.com',
  google: 'europe-docker.pkg.dev',
  azure: 'team.azurecr.io',
  awsPublic: 'public.ecr.aws',
};
export const LOOK_ALIKES = [
  'team.azurecr.io.example.com',
  'team.azurecr.example',
  '123456789012.dkr.ecr.s3-us-west-2.amazonaws.com',
  'europe-docker.pkg.example',
];
const SERVICES = [
  'login.microsoftonline.com',
  'cloudkms.googleapis.com',
  'team.vault.azure.net',
  'sts.eu-west-1.amazonaws.com',
  'api.ecr.eu-west-1.amazonaws.com',
  'api.ecr-fips.eu-west-1.amazonaws.com',
  'ecr.eu-west-1.api.aws',
  'api.ecr-public.us-east-1.amazonaws.com',
  'data-signer.eu-west-1.amazonaws.com',
  'data-signer.eu-north-1.amazonaws.com',
  'login.microsoftonline.us',
  'team.managedhsm.usgovcloudapi.net',
  'cloudkms.s3nsapis.fr',
];
const ASSUMED_ROLE = `<AssumeRoleWithWebIdentityResponse><AssumeRoleWithWebIdentityResult><Credentials>
  <AccessKeyId>irsa</AccessKeyId><SecretAccessKey>secret</SecretAccessKey><SessionToken>session</SessionToken>
  <Expiration>2100-01-01T00:00:00Z</Expiration>
</Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>`;
const jwt = (claims) => `x.${Buffer.from(JSON.stringify(claims)).toString('base64url')}.x`;

export class FakeClouds {
  /** The name of each call that was answered, and each request as {host, url, authorization, headers, body}. */
  calls = [];
  requests = [];
  /** Answers by the end of a URL or an AWS target: a document, [status, document, headers], or a function of the request that gives one. */
  answers = {};
  lifetimeS = 3600;
  /** The `host:port` of each connection through the proxy. */
  tunnelled = [];

  static async start() {
    const clouds = new FakeClouds();
    const tls = await issueCertificate([...Object.values(HOSTS), ...LOOK_ALIKES, ...SERVICES], 86_400_000);
    const registry = await Registry.start({ tls, auth: 'basic', users: {} });
    registry.intercept = (request, response) => clouds.#serve(request, response);
    const plain = await listen((request, response) => clouds.#serve(request, response), undefined, {
      name: '127.0.0.1',
    });
    const tunnels = [];
    plain.server.on('connect', ({ url }, client) => {
      clouds.tunnelled.push(url);
      tunnels.push(client);
      const upstream = connect(registry.port, '127.0.0.1', () => client.write('HTTP/1.1 200 OK\r\n\r\n'));
      client
        .on('error', () => {})
        .pipe(upstream.on('error', () => {}))
        .pipe(client);
    });
    const folder = scratch({ 'ca.crt': tls.ca, token: 'the-projected-service-account-token' });
    const token = `${folder}/token`;
    const network = {
      HTTPS_PROXY: plain.url,
      NO_PROXY: '127.0.0.1,localhost',
      NODE_EXTRA_CA_CERTS: `${folder}/ca.crt`,
      AWS_ENDPOINT_URL: plain.url,
    };
    return Object.assign(clouds, {
      registry,
      network,
      url: plain.url,
      identities: {
        aws: {
          ...network,
          AWS_CONTAINER_CREDENTIALS_FULL_URI: `${plain.url}/v1/credentials`,
          AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE: token,
        },
        // With no endpoint, each AWS service is asked by its regional name, through the proxy.
        irsa: {
          ...network,
          AWS_ENDPOINT_URL: '',
          AWS_ROLE_ARN: 'arn:aws:iam::123456789012:role/countersign',
          AWS_WEB_IDENTITY_TOKEN_FILE: token,
        },
        google: {
          ...network,
          GCE_METADATA_HOST: plain.host,
          METADATA_SERVER_DETECTION: 'assume-present',
          KUBERNETES_SERVICE_HOST: '127.0.0.1',
        },
        azure: { ...network, AZURE_CLIENT_ID: 'client', AZURE_TENANT_ID: 'tenant', AZURE_FEDERATED_TOKEN_FILE: token },
      },
      close: () => Promise.all([registry.close(), plain.close(), ...tunnels.map((tunnel) => tunnel.destroy())]),
    });
  }

  /** Each login replaces the one before, so that only a renewed one works. */
  #newPassword(user, password = `secret-${this.calls.length}-for-${user}`) {
    this.registry.options.users[user] = password;
    return password;
  }

  #defaultAnswer(name, { headers }, form) {
    const expiresAt = Date.now() / 1000 + this.lifetimeS;
    if (name.endsWith('/v1/credentials') && headers.authorization === 'the-projected-service-account-token')
      return { AccessKeyId: 'pod', SecretAccessKey: 'secret', Token: 'session', Expiration: '2100-01-01T00:00:00Z' };
    if (name === 'AssumeRoleWithWebIdentity') return ASSUMED_ROLE;
    if (name.endsWith('GetAuthorizationToken') && /Credential=\w+\/\d+\/eu-west-1\/ecr\//.test(headers.authorization))
      return { authorizationData: [{ authorizationToken: btoa(`AWS:${this.#newPassword('AWS')}`), expiresAt }] };
    if (name.endsWith('GetAuthorizationToken') && /\/us-east-1\/ecr-public\//.test(headers.authorization))
      return { authorizationData: { authorizationToken: btoa(`AWS:${this.#newPassword('AWS')}`), expiresAt } };
    if (name.endsWith('/default/token') && headers['metadata-flavor'] === 'Google')
      return { access_token: this.#newPassword('oauth2accesstoken'), expires_in: this.lifetimeS };
    if (name.endsWith('/tenant/oauth2/v2.0/token') && (form.get('client_assertion') ?? form.get('client_secret')))
      return { access_token: `secret-entra-for-${form.get('scope')}`, expires_in: 3600 };
    if (
      name.endsWith('/oauth2/exchange') &&
      form.get('access_token') === 'secret-entra-for-https://containerregistry.azure.net/.default'
    )
      return {
        refresh_token: this.#newPassword(
          '00000000-0000-0000-0000-000000000000',
          jwt({ exp: expiresAt, secret: this.calls.length }),
        ),
      };
    return [403, { message: 'unexpected call' }];
  }

  async #serve(request, response) {
    const { url, headers } = request;
    const body = await text(request);
    this.requests.push({ host: headers.host, url, authorization: headers.authorization, headers, body });
    if (url.startsWith('/v2/')) return this.onRegistryRequest?.(request, response);
    const name = headers['x-amz-target'] ?? new URLSearchParams(body).get('Action') ?? url.split('?')[0];
    this.calls.push(name.split(/[./]/).at(-1));
    const given = Object.entries(this.answers).find(([end]) => name.endsWith(end))?.[1];
    const answer =
      (await (typeof given === 'function' ? given(request) : given)) ??
      this.#defaultAnswer(name, request, new URLSearchParams(body));
    const [status, document, more] = Array.isArray(answer) ? answer : [200, answer];
    return response
      .writeHead(status, { 'content-type': 'application/json', 'metadata-flavor': 'Google', ...more })
      .end(typeof document === 'string' ? document : JSON.stringify(document));
  }
}
