// Vitest's V8 coverage, adjusted so that the tests' own process and the built command add up to one figure.
//
// A source file runs in two forms: as Vite transforms it, and inside esbuild's bundle. Their source maps agree on where a
// statement or branch starts, but not on where it ends. Vitest merges by the whole range, so it would count many twice.
// Here Vite's form says what there is to cover, and the bundle only adds hits.
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import v8 from '@vitest/coverage-v8';

const DIST = pathToFileURL(path.resolve(import.meta.dirname, '../../dist')).href;
/** Istanbul's tables of statements, functions and branches, each with its table of hit counts. */
const TABLES = { statementMap: 's', fnMap: 'f', branchMap: 'b' };

/** Maps where each entry starts to its ID. */
function idsByStart(table) {
  const ids = new Map();
  for (const [id, entry] of Object.entries(table)) {
    const { line, column } = (entry.loc ?? entry).start;
    let key = [line, column, entry.type, entry.locations?.length].join(' ');
    // Nested expressions can start at the same place. Both forms list them in the same order.
    while (ids.has(key)) key += '+';
    ids.set(key, id);
  }
  return ids;
}

function addHits(total, more) {
  for (const [table, hits] of Object.entries(TABLES)) {
    const ids = idsByStart(total[table]);
    for (const [start, otherId] of idsByStart(more[table])) {
      const id = ids.get(start);
      if (id === undefined) continue;
      const added = more[hits][otherId];
      total[hits][id] = hits === 'b' ? total.b[id].map((count, arm) => count + added[arm]) : total[hits][id] + added;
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
    const generate = provider.generateCoverage.bind(provider);
    const fromBundle = [];
    provider.remapCoverage = async (url, ...rest) => {
      const byFile = await remap(url, ...rest);
      if (!url.startsWith(DIST)) return byFile;
      fromBundle.push(...Object.entries(byFile));
      return {};
    };
    provider.generateCoverage = async (options) => {
      const map = await generate(options);
      const sources = new Set(map.files());
      // The bundle also holds libraries, which are left out.
      for (const [file, hits] of fromBundle) if (sources.has(file)) addHits(map.fileCoverageFor(file), hits);
      return map;
    };
    return provider;
  },
};
