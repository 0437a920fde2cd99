import { readdirSync, readFileSync } from 'node:fs';
import path from 'node:path';
import { PROJECT } from './process.ts';

/** The manual. */
export const PAGES = [
  'README.md',
  'examples/README.md',
  ...readdirSync(path.join(PROJECT, 'docs')).flatMap((name) => (name.endsWith('.md') ? `docs/${name}` : [])),
];

export const readPage = (page) => readFileSync(path.join(PROJECT, page), 'utf8');

/** A page's code blocks in one language, in order. A block in a list loses its indent. */
export function codeBlocks(page, language) {
  const fenced = new RegExp(`^( *)\`\`\`${language}\\n(.*?)^\\1\`\`\``, 'gms');
  return [...readPage(page).matchAll(fenced)].map(([, indent, block]) =>
    block.replace(new RegExp(`^${indent}`, 'gm'), ''),
  );
}

export const shellBlocks = (page) => codeBlocks(page, 'sh');

/** The one `sh` block of a page that holds this text. */
export function shellBlock(page, text) {
  const found = shellBlocks(page).filter((block) => block.includes(text));
  if (found.length !== 1) throw new Error(`${page} has ${found.length} blocks with "${text}"`);
  return found[0];
}

/** Puts a key where a YAML block shows one with its body left out. */
export function withKey(block, pem) {
  return block.replace(/^( *)-----BEGIN PUBLIC KEY-----\n *…\n.*/m, (_, indent) => pem.trim().replace(/^/gm, indent));
}
