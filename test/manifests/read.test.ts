import { describe, expect, test } from 'vitest';
import { readManifestImages } from '../../src/manifests/read.ts';
import { ACCEPT, scoped } from '../support/judge.ts';
import { countersign, scratch } from '../support/process.ts';
import { pod } from '../support/webhook.ts';

async function read(files) {
  const warnings = [];
  const images = await readManifestImages([scratch(files)], (warning) => warnings.push(warning));
  return { images: images.map(({ image }) => image), warnings };
}

const custom = (spec, kind = 'Thing') =>
  read({ 'a.json': { apiVersion: 'example.com/v1', kind, metadata: { name: 'demo' }, spec } });
const podText = (labels, container, more = '') => ({
  'a.yaml': `apiVersion: v1\nkind: Pod\nmetadata: {labels: {${labels}}}\nspec:\n  containers: [{${container}}]\n${more}`,
});

describe('a custom resource', () => {
  test.each([
    [{ roles: { worker: { template: { spec: { initContainers: [{ image: 'busybox' }] } } } } }, 'busybox'],
    [{ tasks: [{ taskSpec: { sidecars: [{ image: 'busybox' }] } }] }, 'busybox'],
    [{ templates: [{ script: { image: 'python' } }] }, 'python'],
    [{ volumes: [{ image: { reference: 'quay.example/data:1' } }] }, 'quay.example/data:1'],
    [{ image: 'quay.example/db' }, 'quay.example/db'],
    [{ image: { name: 'quay.example/db', tag: '16' } }, 'quay.example/db:16'],
    [{ images: { db: 'quay.example/db:16' } }, 'quay.example/db:16'],
    [{ imageName: 'quay.example/db:16' }, 'quay.example/db:16'],
    [{ values: { image: { registry: 'quay.example', repository: 'web', tag: 2 } } }, 'quay.example/web:2'],
  ])('%j names %s', async (spec, image) => expect(await custom(spec)).toEqual({ images: [image], warnings: [] }));

  test.each([
    [{ steps: [{ image: '$(params.image)' }] }, 'spec.steps[0].image is not judged'],
    [{ container: { image: 'quay.example/web:{{inputs.parameters.tag}}' } }, 'filled in later'],
    [{ values: { image: { repository: 'quay.example/web' } } }, 'filled in later'],
    [{ pattern: { containers: [{ image: '!*:latest' }] } }, 'is a pattern'],
    [{ machine: { image: 'ubuntu-24.04' } }, 'may not be a container image'],
  ])('%j draws a warning', async (spec, warning) =>
    expect(await custom(spec)).toEqual({ images: [], warnings: [expect.stringContaining(warning)] }),
  );

  test('its definition names none', async () =>
    expect((await custom({ default: { image: 'a.example/b' } }, 'CustomResourceDefinition')).images).toEqual([]));
});

test('a key may repeat, unless that could hide an image', async () => {
  expect((await read(podText('a: x, a: y', 'image: web, env: [], env: [{name: A}]'))).images).toEqual(['web']);
  for (const files of [
    podText('', 'image: web, image: other'),
    podText('', 'image: web, <<: {image: other}'),
    podText('', 'image: web', '  containers: [{image: other}]\n'),
    podText('', 'image: web', 'kind: Service\n'),
  ])
    await expect(read(files)).rejects.toThrow(/a\.yaml: line \d: duplicate key/);
  expect((await read(podText('', '<<: {image: other}, image: web'))).images).toEqual(['web']);
});

test.each([
  podText('a: {{ .Values.a }}', 'image: web'),
  podText('', 'image: "{{ .Values.image }}"'),
  podText('', 'image: web', '{{- if .Values.a }}\nb: c\n{{- end }}\n'),
])('a template that was not rendered is named as one: %#', (files) =>
  expect(read(files)).rejects.toThrow(/a\.yaml: .*not been rendered/),
);

test('a folder is read as kubectl reads it, and a pod that lacks its kind is bad input', async () => {
  const files = {
    '.tekton/.a.json': pod('hidden'),
    'b.yaml/c.json': pod('nested'),
    '.git/d.json': pod('ignored'),
    'values.yaml': 'image: ignored',
  };
  expect((await read(files)).images).toEqual(['hidden', 'nested']);
  await expect(read({ ...files, 'e.json': { ...pod('web'), kind: undefined } })).rejects.toThrow('has no kind');
});

test('a file among the images is bad usage', async () => {
  const cwd = scratch({
    'policy.json': scoped({}, ACCEPT),
    'a.json': pod('a'),
    'b.json': pod('b'),
    'more/c.json': pod('c'),
  });
  const status = async (...args) => (await countersign(['verify', '--policy', '.', ...args], { cwd })).status;
  expect(
    await Promise.all([
      status('-f', 'a.json', 'b.json'),
      status('-f', 'a.json', 'more'),
      status('b.json'),
      status('-f', 'a.json', 'more:1'),
    ]),
  ).toEqual([2, 2, 2, 0]);
});

describe('an alias as a key', () => {
  const withAnchor = (anchor, container) =>
    read({ 'a.yaml': `x: &key ${anchor}\n${podText('', container)['a.yaml']}` });

  test('stands for its text, so it can neither hide an image nor repeat one', async () => {
    expect((await withAnchor('image', '*key : a.example/app')).images).toEqual(['a.example/app']);
    await expect(withAnchor('image', 'image: a.example/app, *key : b.example/app')).rejects.toThrow(
      'duplicate key "image"',
    );
  });

  test('merges nothing, and must be of plain text', async () => {
    expect((await withAnchor('"<<"', 'image: a.example/app, *key : { image: b.example/app }')).images).toContain(
      'a.example/app',
    );
    await expect(withAnchor(`!!binary ${btoa('image')}`, '*key : a.example/app')).rejects.toThrow('must be strings');
    await expect(withAnchor('[image]', '*key : a.example/app')).rejects.toThrow('all keys must be strings');
  });
});
