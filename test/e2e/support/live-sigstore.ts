// The real Fulcio, Rekor v2 and timestamp authority on loopback, behind a small OIDC issuer.
import { generateKeyPairSync, sign } from 'node:crypto';
import path from 'node:path';
import { freePort, must, run, scratch, scratchFile, start, until, writeFiles } from '../../support/process.ts';
import { listen } from '../../support/registry.ts';
import { tool } from './tools.ts';

const SINCE = 'start-time=2020-01-01T00:00:00Z';
const HOST = '127.0.0.1';

async function startIssuer() {
  const { publicKey, privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  const issuer = await listen(
    ({ url }, response) => {
      const keys = { keys: [{ ...publicKey.export({ format: 'jwk' }), kid: 'only', alg: 'RS256', use: 'sig' }] };
      const about = {
        issuer: issuer.url,
        jwks_uri: `${issuer.url}/keys`,
        id_token_signing_alg_values_supported: ['RS256'],
      };
      response
        .writeHead(200, { 'content-type': 'application/json' })
        .end(JSON.stringify(url === '/keys' ? keys : about));
    },
    undefined,
    { name: HOST },
  );
  const encode = (part) => Buffer.from(JSON.stringify(part)).toString('base64url');
  issuer.tokenFor = (email) => {
    const iat = Math.floor(Date.now() / 1000);
    const claims = { iss: issuer.url, aud: 'sigstore', sub: email, email, email_verified: true, iat, exp: iat + 600 };
    const signed = `${encode({ alg: 'RS256', kid: 'only' })}.${encode(claims)}`;
    return `${signed}.${sign('sha256', Buffer.from(signed), privateKey).toString('base64url')}`;
  };
  return issuer;
}

/** Starts one service, and gives its URL and its first good answer at `route`. */
async function serve(name, route, argsFor) {
  const ports = [await freePort(), await freePort(), await freePort()];
  const running = start(tool(name), ['serve', ...argsFor(...ports)]);
  const url = `http://${HOST}:${ports[0]}`;
  const answer = await until(name, async () => {
    const reply = await fetch(url + route).catch(() => ({}));
    if (!reply.ok) throw new Error(running.stderr.slice(-2000));
    return reply.text();
  });
  return { url, answer, stop: running.stop };
}

/** Its `answer` is its chain, leaf first. */
export async function startTimestampAuthority() {
  const flags = [
    '--timestamp-signer=memory',
    '--disable-ntp-monitoring',
    '--include-chain-in-response',
    `--host=${HOST}`,
  ];
  const tsa = await serve('timestamp-server', '/api/v1/timestamp/certchain', (port) => [...flags, `--port=${port}`]);
  return { ...tsa, stampUrl: `${tsa.url}/api/v1/timestamp` };
}

export async function startLiveSigstore() {
  const issuer = await startIssuer();
  const logKeys = generateKeyPairSync('ed25519');
  const cwd = scratch({
    'fulcio.yaml': { OIDCIssuers: { [issuer.url]: { IssuerURL: issuer.url, ClientID: 'sigstore', Type: 'email' } } },
    'rekor.key': logKeys.privateKey.export({ type: 'pkcs8', format: 'pem' }),
    'rekor.pub': logKeys.publicKey.export({ type: 'spki', format: 'pem' }),
  });
  const file = (name) => path.join(cwd, name);
  const fulcio = await serve('fulcio', '/api/v1/rootCert', (port, grpc, metrics) => [
    ...[
      '--ca=ephemeralca',
      '--ct-log-url=',
      `--config-path=${file('fulcio.yaml')}`,
      `--host=${HOST}`,
      `--port=${port}`,
    ],
    ...[
      `--grpc-host=${HOST}`,
      `--grpc-port=${grpc}`,
      `--metrics-port=${metrics}`,
      `--legacy-unix-domain-socket=@fulcio-${port}`,
    ],
  ]);
  const rekor = await serve('posix', '/healthz', (port, grpc, metrics) => [
    ...[`--storage-dir=${scratch()}`, `--signer-filepath=${file('rekor.key')}`, `--hostname=${HOST}`],
    ...[`--http-port=${port}`, `--grpc-port=${grpc}`, `--http-metrics-port=${metrics}`, '--checkpoint-interval=200ms'],
  ]);
  const tsa = await startTimestampAuthority();
  writeFiles(cwd, { 'fulcio.pem': fulcio.answer, 'tsa.pem': tsa.answer });
  const { stampUrl } = tsa;

  const root = await must(
    tool('cosign'),
    [
      ...['trusted-root', 'create', `--fulcio=url=${fulcio.url},certificate-chain=fulcio.pem,${SINCE}`],
      `--rekor=url=${rekor.url},public-key=rekor.pub,origin=${HOST},${SINCE}`,
      `--tsa=url=${stampUrl},certificate-chain=tsa.pem,${SINCE}`,
    ],
    { cwd },
  );
  writeFiles(cwd, { 'root.json': root });
  const service = (flag, url, version) => `--${flag}=url=${url},api-version=${version},${SINCE},operator=test`;

  /** Runs `cosign sign` or `cosign attest` as this person. With `log: false` it gets only a timestamp. */
  async function write(command, image, { email, log = true, args = [] }) {
    const config = await must(tool('cosign'), [
      ...[
        'signing-config',
        'create',
        service('fulcio', fulcio.url, 1),
        service('tsa', stampUrl, 1),
        '--tsa-config=ANY',
      ],
      ...(log ? [service('rekor', rekor.url, 2), '--rekor-config=ANY'] : []),
    ]);
    const identity = email ? [`--identity-token=${issuer.tokenFor(email)}`] : [];
    const services = [`--signing-config=${scratchFile('config.json', config)}`, `--trusted-root=${file('root.json')}`];
    await must(
      tool('cosign'),
      [command, '--yes', '--allow-http-registry', ...identity, ...services, ...args, image.byDigest],
      {
        env: { COSIGN_PASSWORD: '' },
      },
    );
    return image;
  }

  return {
    issuer: issuer.url,
    root,
    write,
    /** Whether `cosign verify` or `cosign verify-attestation` passes under a trusted root. This Fulcio has no log. */
    accepts: async (command, image, trustedRoot, args) => {
      const trust = [`--trusted-root=${scratchFile('root.json', trustedRoot)}`, '--insecure-ignore-sct'];
      return (await run(tool('cosign'), [command, '--allow-http-registry', ...trust, ...args, image.ref])).status === 0;
    },
    stop: () => Promise.all([issuer.close(), fulcio.stop(), rekor.stop(), tsa.stop()]),
  };
}
