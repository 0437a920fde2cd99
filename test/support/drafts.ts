import { existsSync, readdirSync, readFileSync } from 'node:fs';
import path from 'node:path';
import { parse } from 'yaml';
import { ANONYMOUS } from '../../src/logins/keychain.ts';
import { readPolicySources } from '../../src/policy/read/disk.ts';
import { effectivePolicy, newVerifier, REJECT } from './judge.ts';
import { countersign, scratch } from './process.ts';

/** The hosts that tests pretend to pull from. A policy's registries.conf sends each to the loopback registry. */
const PUBLIC_HOSTS = ['docker.io', 'ghcr.io', 'quay.io', 'registry.k8s.io', 'registry.example.com'];

/** Pushes an image that goes by `name`, such as ghcr.io/acme/app:1.0, under `mirroredPolicy`. */
export function pushAs(registry, written) {
  const [, name, tag] = /^(.*):([^:]*)$/.exec(written);
  const image = registry.push(name.replaceAll('.', '-'), tag);
  return { ...image, name, ref: written, pinned: `${written}@${image.digest}`, byDigest: `${name}@${image.digest}` };
}

/** The files of a policy with no scopes, under which no image leads anywhere but to `registry`. */
export function mirroredPolicy(registry, { hosts = PUBLIC_HOSTS, ...files } = {}) {
  const mirror = (host) =>
    `[[registry]]\nprefix = "${host}"\nlocation = "${registry.host}/${host.replaceAll('.', '-')}"\ninsecure = true\n`;
  return {
    'policy.yaml': { default: [REJECT] },
    'countersign.yaml': 'mode: audit\n',
    'registries.conf': hosts.map(mirror).join('') + registry.policyFiles['registries.conf'],
    'stores.yaml': registry.policyFiles['stores.yaml'],
    ...files,
  };
}

/** Runs `policy draft` on images or flags, and reads what it wrote. `outcomeOf` judges an image under that. */
export async function runDraft(args, { out = path.join(scratch(), 'policy'), ...options } = {}) {
  const result = await countersign(['policy', 'draft', '--out', out, ...args.map((each) => each.ref ?? each)], options);
  const names = existsSync(out) ? readdirSync(out, { withFileTypes: true }).filter((entry) => entry.isFile()) : [];
  const files = Object.fromEntries(names.map(({ name }) => [name, readFileSync(path.join(out, name), 'utf8')]));
  const outcomeOf = async (image, namespace) => {
    const [source] = await readPolicySources(out);
    const policy = await effectivePolicy({}, source);
    const finding = await newVerifier().verify(image.ref ?? image, policy, {
      namespace,
      keychain: async () => ANONYMOUS,
    });
    return finding.assurance ?? finding.code;
  };
  const scopes = parse(files['policy.yaml'] ?? '')?.transports?.docker ?? {};
  const { exceptions = [] } = parse(files['countersign.yaml'] ?? '') ?? {};
  return { ...result, out, files, scopes, exceptions, outcomeOf };
}
