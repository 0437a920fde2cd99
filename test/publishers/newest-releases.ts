// Tries each entry of the catalogue on its publisher's newest release. It dials the publishers' registries, so only the
// scheduled workflow runs it on the real catalogue: node test/publishers/newest-releases.ts [NAME…]
import { execFile } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { promisify } from 'node:util';
import { allPublishers } from '../../src/publishers/catalogue.ts';

const BIN = path.resolve(import.meta.dirname, '../../dist/cli/bin.js');
const RELEASE_TAGS = String.raw`v?[0-9]+\.[0-9]+\.[0-9]+`;
const outputOf = async (command, args) => (await promisify(execFile)(command, args, { maxBuffer: 2 ** 28 })).stdout;

async function listTagsWithSkopeo(repository) {
  return JSON.parse(await outputOf('skopeo', ['list-tags', '--retry-times=3', `docker://${repository}`])).Tags;
}

export function newestTag(tags, pattern = RELEASE_TAGS) {
  const releases = tags.filter((tag) => new RegExp(`^(?:${pattern})$`).test(tag));
  const number = (tag) => tag.replace(/^v/, '');
  return releases.sort((a, b) => number(a).localeCompare(number(b), 'en', { numeric: true })).at(-1);
}

/** Gives the `image` that was tried and a `result`: `verified`, `no login`, or what went wrong. */
export async function tryNewestRelease(
  { scopes, sample = scopes[0], releaseTags },
  { listTags = listTagsWithSkopeo, flags = ['--tuf-update'] } = {},
) {
  const out = mkdtempSync(path.join(tmpdir(), 'countersign-publisher-'));
  let image = sample;
  try {
    const tag = newestTag(await listTags(sample), releaseTags);
    if (!tag) return { image, result: 'no tag looks like a release' };
    image = `${sample}:${tag}`;
    const summary = JSON.parse(
      await outputOf(process.execPath, [BIN, 'policy', 'draft', '--out', out, '-o', 'json', ...flags, image]),
    );
    const [left] = summary.unverified;
    if (left) return { image, result: [left.reason, left.detail].filter(Boolean).join(': ') };
    const isListed = summary.scopes.every(({ trust }) => trust.includes('catalogue'));
    return { image, result: isListed ? 'verified' : 'the catalogue does not cover its own sample' };
  } catch (error) {
    const message = String(error.stderr || error.message).trim();
    return {
      image,
      result: /unauthorized|authentication required|invalid username/i.test(message) ? 'no login' : message,
    };
  } finally {
    rmSync(out, { recursive: true, force: true });
  }
}

/** The registries that answer nobody without a login, so that a refusal there is no fault of the entry. */
const NEED_LOGIN = /^(?:dhi\.io|registry\.redhat\.io|quay\.io\/openshift-release-dev)\//;

if (import.meta.main) {
  const names = process.argv.slice(2);
  const unknown = names.find((name) => !allPublishers().some((publisher) => publisher.name === name));
  if (unknown) throw new Error(`the catalogue has no publisher ${unknown}`);
  console.log('| Publisher | Image | Result |\n| --- | --- | --- |');
  for (const publisher of allPublishers().filter(({ name }) => names.length === 0 || names.includes(name))) {
    for (const images of publisher.images.filter(({ signers }) => signers)) {
      const { image, result } = await tryNewestRelease(images);
      console.log(`| ${publisher.name} | \`${image}\` | \`${result.replace(/[`|\p{C}]+/gu, ' ').slice(0, 600)}\` |`);
      if (result !== 'verified' && !(result === 'no login' && NEED_LOGIN.test(image))) process.exitCode = 1;
    }
  }
}
