import { chmodSync } from 'node:fs';
import path from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { KubeApi } from '../../src/cluster/api.ts';
import { findConnection } from '../../src/cluster/connection.ts';
import { keychainOfSecret } from '../../src/logins/kubelet-keyring.ts';
import { parseImage } from '../../src/image/reference.ts';
import { scratch } from '../support/process.ts';
import { listen } from '../support/registry.ts';

const config = (name, server, user = {}) => ({
  'current-context': name,
  contexts: [{ name, context: { cluster: name, user: name } }],
  clusters: [{ name, cluster: { server } }],
  users: [{ name, user }],
});

function connect(files, ...names) {
  const folder = scratch(files);
  if (files['bin/login']) chmodSync(path.join(folder, 'bin/login'), 0o755);
  return findConnection(undefined, { KUBECONFIG: names.map((name) => path.join(folder, name)).join(':') });
}

test('of several files, the first to set something wins, and a missing or empty one is passed over', async () => {
  const files = {
    a: config('a', 'https://a.invalid'),
    b: config('b', 'b.invalid'),
    twin: config('a', 'https://twin.invalid'),
    picksB: { 'current-context': 'b' },
    empty: '',
  };
  const serverOf = async (...names) => (await connect(files, ...names)).server;
  expect(await serverOf('missing', 'empty', 'a', 'b', 'twin')).toBe('https://a.invalid');
  expect(await serverOf('picksB', 'a', 'b')).toBe('https://b.invalid');
  await expect(serverOf('missing')).rejects.toThrow('no file of');
  await expect(serverOf('picksB', 'a')).rejects.toThrow('no current cluster');
});

test('a token file and a credential plugin are found beside the file that names them', async () => {
  const plugin =
    '#!/bin/sh\ncase "$KUBERNETES_EXEC_INFO" in *v1beta1*) echo \'{"status":{"token":"from-plugin"}}\';; esac\n';
  const tokenOf = async (user) => {
    const connection = await connect(
      { config: config('a', 'https://a.invalid', user), token: 'from-file\n', 'bin/login': plugin },
      'config',
    );
    return (await connection.authenticate()).headers.Authorization;
  };
  expect(await tokenOf({ tokenFile: 'token' })).toBe('Bearer from-file');
  expect(await tokenOf({ exec: { command: './bin/login', apiVersion: 'client.authentication.k8s.io/v1beta1' } })).toBe(
    'Bearer from-plugin',
  );
});

test('a busy API server is asked again, unless it asks for more time than there is', async () => {
  const waits = ['0', '1', undefined, '60'];
  const server = await listen((_, response) => {
    const wait = waits.shift();
    response.writeHead(wait ? 429 : 200, wait && { 'retry-after': wait }).end('{"kind":"Secret"}');
  });
  onTestFinished(server.close);
  const api = new KubeApi(await connect({ config: config('a', server.url) }, 'config'));
  expect(await api.call('/api')).toEqual({ kind: 'Secret' });
  await expect(api.call('/api')).rejects.toMatchObject({ status: 429 });
});

test("a pull Secret's fields count in any case", () => {
  const auths = { 'a.example': { UserName: 'a', PASSWORD: 'p' }, '[fd00::1]:5000': { Auth: btoa('b:p') } };
  const { lookup } = keychainOfSecret({
    type: 'kubernetes.io/dockerconfigjson',
    data: { '.dockerconfigjson': btoa(JSON.stringify({ Auths: auths })) },
  });
  expect(
    ['a.example/app', '[fd00::1]:5000/app', '[fd00::2]:5000/app'].map((image) => lookup(parseImage(image))),
  ).toEqual([[{ username: 'a', password: 'p' }], [{ username: 'b', password: 'p' }], []]);
});

test('a plugin that asks for it is told the cluster, with its CA and its extension', async () => {
  const infoFor = async (provideClusterInfo) => {
    const script = 'console.log(JSON.stringify({ status: { token: btoa(process.env.KUBERNETES_EXEC_INFO) } }))';
    const exec = {
      command: process.execPath,
      args: ['-e', script],
      apiVersion: 'client.authentication.k8s.io/v1',
      provideClusterInfo,
    };
    const document = config('a', 'https://a.invalid', { exec });
    const extensions = [{ name: 'client.authentication.k8s.io/exec', extension: { shoot: 'shop' } }];
    Object.assign(document.clusters[0].cluster, { 'certificate-authority': 'ca.crt', extensions });
    const { headers } = await (await connect({ config: document, 'ca.crt': 'the CA' }, 'config')).authenticate();
    return JSON.parse(atob(headers.Authorization.replace('Bearer ', ''))).spec;
  };
  expect(await infoFor(false)).toEqual({ interactive: false });
  expect((await infoFor(true)).cluster).toEqual({
    server: 'https://a.invalid',
    'certificate-authority-data': btoa('the CA'),
    config: { shoot: 'shop' },
  });
});

test('a user is impersonated with their groups, each in a header of its own', async () => {
  const server = await listen((request, response) => response.end(JSON.stringify(request.headersDistinct)));
  onTestFinished(server.close);
  const user = {
    as: 'ada',
    'as-uid': '7',
    'as-groups': ['audit', 'a,b'],
    'as-user-extra': { 'example.com/why': ['review'] },
  };
  expect(
    await new KubeApi(await connect({ config: config('a', server.url, user) }, 'config')).call('/api'),
  ).toMatchObject({
    'impersonate-user': ['ada'],
    'impersonate-uid': ['7'],
    'impersonate-group': ['audit', 'a,b'],
    'impersonate-extra-example.com%2fwhy': ['review'],
  });
});
