// moto, which stands in for AWS, and the real OpenBao.
import path from 'node:path';
import { freePort, must, scratch, start, until } from '../../support/process.ts';
import { pythonTool, tool } from './tools.ts';

/** What moto gives as the login of this account's ECR. */
export const ECR_LOGIN = 'AWS:123456789012-auth-token';

export async function startMoto(address = '127.0.0.1') {
  const port = await freePort();
  const { stop } = start(pythonTool('moto_server'), ['-H', address, '-p', port], { stdio: 'ignore' });
  const url = `http://${address}:${port}`;
  await until('moto', async () => (await fetch(`${url}/moto-api/`)).ok, 90_000);
  const irsa = (tokenFile) => ({
    AWS_ENDPOINT_URL: url,
    AWS_ROLE_ARN: 'arn:aws:iam::123456789012:role/countersign',
    AWS_WEB_IDENTITY_TOKEN_FILE: tokenFile,
  });
  return { url, irsa, stop: () => stop() };
}

export async function startOpenBao(address = '127.0.0.1') {
  const listen = `${address}:${await freePort()}`;
  const flags = ['-dev', '-dev-no-store-token', '-dev-root-token-id=root', `-dev-listen-address=${listen}`];
  const { stop } = start(pythonTool('bao'), ['server', ...flags], { stdio: 'ignore' });
  const env = { VAULT_ADDR: `http://${listen}`, VAULT_TOKEN: 'root' };
  async function call(route, body = {}, method = 'POST') {
    const answer = await fetch(`${env.VAULT_ADDR}/v1/${route}`, {
      method,
      headers: { 'x-vault-token': 'root' },
      body: JSON.stringify(body),
    });
    if (!answer.ok) throw new Error(`${route}: ${await answer.text()}`);
    return answer.json().catch(() => ({}));
  }
  await until('OpenBao', () => call('sys/mounts/transit', { type: 'transit' }));

  const cosign = (image, command, ...args) => {
    const { tls, home, env: login } = image.registry;
    const reach = tls ? ['--registry-cacert', path.join(home, 'certs/ca.crt')] : ['--allow-http-registry'];
    return [
      tool('cosign'),
      [command, ...reach, ...args, image.byDigest],
      { cwd: scratch(), env: { ...env, ...login } },
    ];
  };
  return {
    env,
    call,
    stop: () => stop(),
    /** The real cosign signs with a transit key. */
    async sign(image, keyRef, format = 'bundle') {
      const offline = [
        '--yes',
        '--use-signing-config=false',
        '--tlog-upload=false',
        `--new-bundle-format=${format === 'bundle'}`,
      ];
      await must(...cosign(image, 'sign', '--key', keyRef, ...offline));
      return image;
    },
  };
}
