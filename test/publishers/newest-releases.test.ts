import { afterAll, expect, test } from 'vitest';
import { allPublishers, findListing } from '../../src/publishers/catalogue.ts';
import { mirroredPolicy, pushAs } from '../support/drafts.ts';
import { scratch, scratchFile } from '../support/process.ts';
import { Registry } from '../support/registry.ts';
import { Sigstore } from '../support/sigstore.ts';
import { newestTag, tryNewestRelease } from './newest-releases.ts';

const [registry, sigstore] = [await Registry.start(), await Sigstore.create()];
afterAll(registry.close);

test('the newest release has the highest version, and is no candidate or signature', () => {
  expect(newestTag(['v1.9.0', '1.10.0', 'v1.2.30', 'v2.0.0-rc.1', 'latest', 'sha256-00.sig'])).toBe('1.10.0');
  expect(newestTag(['edge-25.12.1', 'edge-26.1.1', 'stable-2.14.0'], 'edge-[0-9.]+')).toBe('edge-26.1.1');
});

test('each sample is a repository that its own entry covers', () => {
  for (const images of allPublishers().flatMap((publisher) => publisher.images.filter(({ signers }) => signers))) {
    const sample = images.sample ?? images.scopes[0];
    expect(sample).toMatch(/\//);
    expect(findListing(sample).images, sample).toBe(images);
  }
});

test('it fails once the newest release is signed in another way', async () => {
  const name = 'ghcr.io/kedacore/keda';
  const flags = [
    '--policy',
    scratch(mirroredPolicy(registry)),
    '--trusted-root',
    scratchFile('root.json', sigstore.root),
  ];
  const resultWith = (...tags) => tryNewestRelease(findListing(name).images, { listTags: async () => tags, flags });
  await sigstore.signAsRun(pushAs(registry, `${name}:2.9.0`), {
    repository: 'kedacore/keda',
    file: 'release-build.yml',
  });
  await sigstore.signAsRun(pushAs(registry, `${name}:2.10.0`), { repository: 'kedacore/keda', file: 'renamed.yml' });
  expect(await resultWith('2.9.0')).toEqual({ image: `${name}:2.9.0`, result: 'verified' });
  expect(await resultWith('2.9.0', '2.10.0')).toEqual({
    image: `${name}:2.10.0`,
    result: expect.stringContaining('renamed.yml'),
  });
});
