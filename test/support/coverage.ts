// Vitest's V8 coverage, adjusted so that the tests' own process and the built command add up to one figure.
//
// A source file runs in two forms: as Vite transforms it, and inside esbuild's bundle. Their source maps agree on the line
// of a statement or branch, but not on its columns. Vitest merges by exact range, so it would count many branches twice.
import path from 'node:path';
import v8 from '@vitest/coverage-v8';

const SOURCES = path.resolve(import.meta.dirname, '../../src') + path.sep;
const firstSeen = new Map();

/** Gives each statement, function and branch the range that it had in the first form of the file that was read. */
function alignRanges(file, coverage) {
  for (const table of ['statementMap', 'fnMap', 'branchMap']) {
    const occurrences = new Map();
    for (const [id, entry] of Object.entries(coverage[table])) {
      const { line } = (entry.loc ?? entry).start;
      const start = [file, table, line, entry.type, entry.locations?.length].join(' ');
      // Several can start on one line. Both forms list them in the same order.
      occurrences.set(start, (occurrences.get(start) ?? 0) + 1);
      const key = `${start} ${occurrences.get(start)}`;
      if (!firstSeen.has(key)) firstSeen.set(key, entry);
      coverage[table][id] = firstSeen.get(key);
    }
  }
}

export default {
  startCoverage: (options) => v8.startCoverage(options),
  takeCoverage: (options) => v8.takeCoverage(options),
  stopCoverage: (options) => v8.stopCoverage(options),
  async getProvider() {
    const provider = await v8.getProvider();
    const remap = provider.remapCoverage.bind(provider);
    provider.remapCoverage = async (...args) => {
      // The bundle also holds libraries.
      const own = Object.entries(await remap(...args)).filter(([file]) => file.startsWith(SOURCES));
      for (const [file, coverage] of own) alignRanges(file, coverage);
      return Object.fromEntries(own);
    };
    return provider;
  },
};
