// Starts a registry with freshly signed images and the real webhook, and sends it pods. Then it drafts a policy for such
// images. Everything stays on loopback.
import { readFileSync } from 'node:fs';
import path from 'node:path';
import { parseArgs } from 'node:util';
import { CosignSigner } from '../test/support/cosign.ts';
import { gpgSigner, simpleSigning } from '../test/support/gpg.ts';
import { countersign, scratch, scratchFile } from '../test/support/process.ts';
import { Registry } from '../test/support/registry.ts';
import { Sigstore } from '../test/support/sigstore.ts';
import { pod, review, startWebhook } from '../test/support/webhook.ts';

const { values: flags } = parseArgs({ options: { keep: { type: 'boolean' } } });
const registry = await Registry.start();
const [release, ci] = [await gpgSigner(), new CosignSigner()];

const gpgSigned = await release.sign(registry.push('gpg/app'));
const cosigned = await ci.bundle(registry.push('cosign/app'));
const unsigned = registry.push('cosign/unsigned');
const tampered = registry.push('gpg/tampered');
await release.sign(tampered, { payload: simpleSigning({ ...tampered, digest: gpgSigned.digest }) });

const pods = [
  ['signed with GPG', gpgSigned, true],
  ['signed with cosign', cosigned, true],
  ['never signed', unsigned, false],
  ['replaced after signing', tampered, false],
  ['signed as 1.0, then tagged 2.0', registry.retag(gpgSigned, '2.0'), false],
];

const policy = scratch({
  ...registry.policyFiles,
  'release.gpg': release.armored,
  'ci.pub': ci.pem,
  'policy.json': {
    default: [{ type: 'reject' }],
    transports: {
      docker: {
        [`${registry.host}/gpg`]: [{ type: 'signedBy', keyType: 'GPGKeys', keyPath: 'release.gpg' }],
        [`${registry.host}/cosign`]: [{ type: 'cosignSigned', keyPath: 'ci.pub' }],
      },
    },
  },
});
const webhook = await startWebhook(['--policy', policy]);

for (const [story, image, expected] of pods) {
  const { allowed, status } = await webhook.validate(pod(image));
  console.log(
    `${allowed ? 'ADMITTED' : 'REFUSED '}  ${image.ref} (${story})${allowed ? '' : `\n          ${status.message}`}\n`,
  );
  if (allowed !== expected) process.exitCode = 1;
}

const sigstore = await Sigstore.create();
const keyless = await sigstore.signAsRun(registry.push('acme/tool', '1.2.3'), { repository: 'acme/tool' });
const cwd = scratch({ 'ci.pub': ci.pem, 'release.gpg': release.armored, ...sigstore.files() });
const draft = [
  ...'policy draft --out policy --key ci.pub --key release.gpg --trusted-root root.json'.split(' '),
  ...['--lookaside', `${registry.url}/lookaside`, ...[gpgSigned, cosigned, keyless, unsigned].map(({ ref }) => ref)],
];
const { status, stdout, stderr } = await countersign(draft, { cwd });
console.log(`Nobody has to write such a policy by hand:\n\n$ countersign ${draft.join(' ')}\n${stderr}${stdout}`);
if (status === 0)
  console.log(`$ cat policy/policy.yaml\n${readFileSync(path.join(cwd, 'policy/policy.yaml'), 'utf8')}`);
else process.exitCode = 1;

if (flags.keep) {
  const ca = path.join(webhook.tlsDirectory, 'ca.crt');
  const body = scratchFile('review.json', review(pod(unsigned)));
  console.log(`The policy is in ${policy}, and edits to it apply at once. Stop with Ctrl-C. Try:\n`);
  console.log(
    `curl -s --cacert ${ca} -H 'content-type: application/json' -d @${body} https://localhost:${webhook.port}/validate`,
  );
  await new Promise((stopped) => process.once('SIGINT', stopped).once('SIGTERM', stopped));
}
process.exit();
