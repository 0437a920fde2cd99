import { ANONYMOUS } from '../../src/logins/keychain.ts';
import { compilePolicy } from '../../src/policy/compile/policy.ts';
import { PolicySet } from '../../src/policy/in-force/policy-set.ts';
import { RegistryClient } from '../../src/registry/client.ts';
import { PublicRoot } from '../../src/verify/public-root.ts';
import { RemoteKeys } from '../../src/verify/remote-keys.ts';
import { Verifier } from '../../src/verify/verifier.ts';
import { inlineExecutor } from '../../src/verify/workers/executor.ts';
import { toJson } from './registry.ts';

export const ACCEPT = { type: 'insecureAcceptAnything' };
export const REJECT = { type: 'reject' };

/** A policy.json with these docker scopes, each one requirement or a list. */
export function scoped(scopes, fallback = REJECT) {
  const docker = Object.fromEntries(
    Object.entries(scopes).map(([scope, requirements]) => [scope, [requirements].flat()]),
  );
  return { default: [fallback].flat(), transports: { docker } };
}

export const toBytes = (content) => (content instanceof Uint8Array ? content : toJson(content));

export function sourceOf(files, more = {}) {
  const present = Object.entries(files).filter(([, content]) => content !== undefined);
  return { name: 'test', files: new Map(present.map(([name, content]) => [name, toBytes(content)])), ...more };
}

export const compile = (files, more) => compilePolicy(sourceOf(files, more));

export async function effectivePolicy(files, more) {
  const policy = await compile(files, more);
  if (!policy.valid) throw new Error(`invalid policy: ${policy.problem}`);
  return new PolicySet([policy]).select()[0];
}

/** No name but localhost resolves, so no test can reach past this machine. */
async function loopbackOnly(hostname) {
  if (hostname !== 'localhost') throw new Error(`${hostname} does not resolve in tests`);
  return [{ address: '127.0.0.1', family: 4 }];
}

export const newRegistryClient = (network) => new RegistryClient({ resolve: loopbackOnly, env: {}, ...network });

export function newVerifier({ network, ...options } = {}) {
  return new Verifier({
    registry: newRegistryClient(network),
    executor: inlineExecutor,
    publicRoot: new PublicRoot(),
    remoteKeys: new RemoteKeys(() => Promise.reject(new Error('no KMS'))),
    ...options,
  });
}

export function keychainOf(...credentials) {
  return { id: JSON.stringify(credentials), lookup: () => credentials };
}

/**
 * Returns judge(image, policy, options), which judges with empty caches and gives the verdict. `policy` is a whole
 * policy, or the requirements for the registry's host. `outcome` is the code, or 'allow'.
 */
export function judgeWith(registry, defaultFiles = {}) {
  return async (
    image,
    policy,
    {
      files,
      network,
      verifier = newVerifier({ network, cache: { staleMs: 0 } }),
      keychain = ANONYMOUS,
      ...context
    } = {},
  ) => {
    const document = policy.default ? policy : scoped({ [registry.host]: policy });
    const effective = await effectivePolicy({
      'policy.json': document,
      ...registry.policyFiles,
      ...defaultFiles,
      ...files,
    });
    const verdict = await verifier.verify(image.ref ?? image, effective, {
      keychain: async () => keychain,
      ...context,
    });
    return { ...verdict, outcome: verdict.code ?? verdict.verdict };
  };
}

/** Like judgeWith, but gives only the outcome. */
export function outcomeWith(registry, defaultFiles) {
  const judge = judgeWith(registry, defaultFiles);
  return async (...args) => (await judge(...args)).outcome;
}
