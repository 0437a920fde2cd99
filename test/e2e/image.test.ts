// The tests in cluster/ run this image. This one looks inside it.
import { existsSync } from 'node:fs';
import path from 'node:path';
import { expect, test } from 'vitest';
import { builtImage, newBuildah } from './support/images.ts';

test('the Dockerfile builds an image with a numeric, non-root user, and nothing that only the build needs', async () => {
  const { layout } = await builtImage();
  // buildah names the image after the path that it is given, so that must be a valid name.
  const buildah = newBuildah(path.dirname(layout.directory));
  const container = await buildah('from', '--quiet', `oci:${path.basename(layout.directory)}:countersign`);
  const { config } = JSON.parse(await buildah('inspect', container)).OCIv1;
  expect(config).toMatchObject({ User: '65532:65532', Labels: { 'org.opencontainers.image.licenses': 'Apache-2.0' } });
  const root = await buildah('mount', container);
  expect(
    ['dist', 'src', 'node_modules/fastify', 'node_modules/typescript', 'node_modules/node'].filter((name) =>
      existsSync(path.join(root, 'app', name)),
    ),
  ).toEqual(['dist', 'node_modules/fastify']);
});
