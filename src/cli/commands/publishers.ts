import { type CommentedScope, newPolicyDocument, toComment, toYamlText } from '../../policy/tools/yaml-text.ts';
import { allPublishers, type Publisher } from '../../publishers/catalogue.ts';
import { describeGap, kindOfPublisher, standaloneScopes, trustsOf } from '../../publishers/entries.ts';
import { InputError } from '../../support/errors.ts';
import { didYouMean } from '../../support/suggest.ts';
import { listSome, quote } from '../../support/text.ts';
import { EXIT, type ExitCode, print, printJson, wrapForStdout } from '../output.ts';

export interface PublishersFlags {
  readonly output: 'text' | 'json';
}

const UNTRIED =
  "No entry has been tried against its publisher's registry. policy draft writes one only once an image of yours has verified under it.";

export function publishers(name: string | undefined, { output }: PublishersFlags): ExitCode {
  const chosen = name === undefined ? undefined : findPublisher(name);
  if (output === 'json') printJson({ publishers: chosen ? [chosen] : allPublishers() });
  else print(chosen ? toPolicy(chosen) : toTable(allPublishers()));
  return EXIT.allow;
}

function findPublisher(written: string): Publisher {
  const simplified = (text: string): string => text.toLowerCase().replace(/[^a-z0-9]/g, '');
  const found = allPublishers().find(({ name, title }) => [name, title].map(simplified).includes(simplified(written)));
  if (found) return found;
  const names = allPublishers().map(({ name }) => name);
  const hint = didYouMean(written, names) || '; countersign policy publishers lists them';
  throw new InputError(`the catalogue has no publisher ${quote(written)}${hint}`);
}

function toTable(all: readonly Publisher[]): string {
  const rows = all.map((publisher) => {
    const bases = new Set(publisher.images.flatMap(({ signers = [] }) => signers.map(({ basis }) => basis)));
    const scopes = publisher.images.flatMap((images) => images.scopes);
    const basis = bases.size > 1 ? 'partly documented' : [...bases].join();
    return [publisher.name, kindOfPublisher(publisher), basis || '-', publisher.readOn, listSome(scopes, 1)];
  });
  const table = [['NAME', 'SIGNS', 'BASIS', 'READ', 'IMAGES'], ...rows];
  const widthOf = (column: number): number => Math.max(...table.map((row) => row[column]?.length ?? 0));
  const lines = table.map((row) => row.map((cell, column) => cell.padEnd(widthOf(column))).join('  '));
  return [...lines.map((line) => wrapForStdout(line.trimEnd(), 2)), '', wrapForStdout(UNTRIED)].join('\n');
}

function toPolicy(publisher: Publisher): string {
  const { title, readOn, sources, note } = publisher;
  const scopes: CommentedScope[] = [];
  const gaps: string[] = [];
  for (const images of publisher.images) {
    const listings = images.scopes.map((scope) => ({ publisher, images, scope }));
    scopes.push(...listings.flatMap((listing) => standaloneScopes(listing.scope, trustsOf(listing))));
    const gap = listings[0] && describeGap(listings[0]);
    if (gap) gaps.push(`${images.scopes.join(', ')}: ${gap}`);
  }
  const document = newPolicyDocument(scopes);
  const intro = [`${title}, from these sources, read in ${readOn}:`, ...sources.map((source) => `- ${source}`)];
  document.commentBefore = toComment([
    ...intro,
    ...(note ? [note] : []),
    ...gaps,
    ...(scopes.length > 0 ? [UNTRIED] : []),
  ]);
  return toYamlText(document);
}
