// Bundles the command, after tsc has built the modules that other programs import. A replica would otherwise spend most
// of its start finding and reading some 700 small files.
import { appendFileSync, copyFileSync, cpSync, mkdirSync, readFileSync } from 'node:fs';
import path from 'node:path';
import { build } from 'esbuild';

/** The libraries that a replica needs for its first pod. The rest load from node_modules when needed. */
const BUNDLED = [
  '@peculiar/asn1-cms',
  '@peculiar/asn1-ocsp',
  '@peculiar/asn1-schema',
  '@peculiar/asn1-tsp',
  '@peculiar/asn1-x509',
  '@sigstore/bundle',
  '@sigstore/core',
  '@sigstore/verify',
  'commander',
  'fastify',
  'lru-cache',
  'openpgp',
  'pino',
  'prom-client',
  'smol-toml',
  'undici',
  'yaml',
  'zod',
];
/** Parts of Fastify that are never loaded here. */
const UNUSED = ['@fastify/ajv-compiler', '@fastify/fast-json-stringify-compiler', 'light-my-request'];
const { dependencies } = JSON.parse(readFileSync('package.json', 'utf8'));

await build({
  // The code finds its worker and the ASN.1 packages beside itself, and package.json two folders up, as it does in src.
  entryPoints: {
    'cli/bin': 'src/cli/bin.ts',
    'bundle/worker': 'src/verify/workers/worker.ts',
    'bundle/asn1-packages': 'src/signature/x509/asn1-packages.ts',
  },
  chunkNames: 'bundle/[name]-[hash]',
  outdir: 'dist',
  bundle: true,
  splitting: true,
  platform: 'node',
  // A library's ES modules bundle smaller than its CommonJS ones.
  mainFields: ['module', 'main'],
  format: 'esm',
  external: [...UNUSED, ...Object.keys(dependencies).filter((name) => !BUNDLED.includes(name))],
  // Node keeps all source text in memory. Names are left as they are, for stack traces.
  minifyWhitespace: true,
  minifySyntax: true,
  lineLimit: 200,
  // So that coverage of the built command can be traced back to src/.
  sourcemap: true,
  sourcesContent: false,
  // The licences ship with the libraries, in node_modules.
  legalComments: 'none',
  // CommonJS libraries reach Node's own modules through this.
  banner: {
    js: "import { createRequire as requireFrom } from 'node:module'; const require = requireFrom(import.meta.url);",
  },
});

// assets.ts reads these from its own folder, which differs between the tsc module and the bundle.
for (const name of ['report.css', 'report.js']) {
  for (const folder of ['dist/audit/output/html', 'dist/bundle'])
    copyFileSync(path.join('src/audit/output/html', name), path.join(folder, name));
}

cpSync('src/publishers/catalogue', 'dist/publishers/catalogue', { recursive: true });

// Each name that release 0.2.0 exported stays importable from its old path. For each old path, the table lists the modules
// that hold its names now. A renamed export is written `newName as oldName`.
const forwards = JSON.parse(readFileSync('src/compat/forwards.json', 'utf8'));
for (const [oldPath, namesByNewPath] of Object.entries(forwards)) {
  const folder = path.posix.dirname(oldPath);
  const lines = Object.entries(namesByNewPath).map(
    ([newPath, names]) => `export { ${names.join(', ')} } from './${path.posix.relative(folder, newPath)}';\n`,
  );
  mkdirSync(path.join('dist', folder), { recursive: true });
  appendFileSync(path.join('dist', oldPath), lines.join(''));
}
