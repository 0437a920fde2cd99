import { existsSync, readFileSync } from 'node:fs';
import path from 'node:path';
import css from '@eslint/css';
import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import ts from 'typescript';
import tseslint from 'typescript-eslint';

/** Any other folder of src/ may import these. */
const SHARED = ['support', 'parse', 'concurrency', 'network'];
/** Which other folders each may import. cli/ and compat/ may import them all. See docs/architecture.md. */
const MAY_IMPORT = {
  service: 'routes telemetry admission verify logins cloud cluster policy receipts registry tls image'.split(' '),
  routes: ['admission', 'tls'],
  telemetry: ['admission', 'image'],
  admission: ['verify', 'logins', 'policy', 'image'],
  draft: 'audit publishers manifests verify policy registry signature image'.split(' '),
  publishers: ['policy'],
  audit: ['publishers', 'verify', 'logins', 'cluster', 'policy', 'registry', 'image'],
  status: ['audit', 'verify', 'cluster', 'policy'],
  inspect: ['draft', 'publishers', 'verify', 'policy', 'registry', 'signature', 'image'],
  diff: ['policy', 'signature', 'image'],
  expectations: ['verify', 'policy', 'image'],
  recording: ['verify', 'policy', 'registry', 'image'],
  convert: ['policy', 'signature', 'image'],
  manifests: ['image'],
  logins: ['cloud', 'cluster', 'policy', 'image'],
  cloud: ['policy', 'signature', 'image'],
  receipts: ['image'],
  cluster: ['receipts', 'policy', 'tls', 'image'],
  verify: ['receipts', 'logins', 'policy', 'registry', 'signature', 'image'],
  policy: ['signature', 'image'],
  registry: ['logins', 'image'],
  signature: ['image'],
  tls: [],
  image: [],
  network: ['parse', 'support'],
  concurrency: ['support'],
  parse: ['support'],
  support: [],
};
const FOLDERS = ['cli', 'compat', ...Object.keys(MAY_IMPORT)];
const NO_IO = {
  regex: '^(node:(fs|net|https?|dns|tls|child_process)|undici|(\\.\\./)+network/)',
  message: 'signature/ does no I/O.',
};

const importDirections = Object.entries(MAY_IMPORT).map(([folder, allowed]) => {
  const shared = SHARED.includes(folder) ? [] : SHARED;
  const refused = FOLDERS.filter((other) => ![folder, ...shared, ...allowed].includes(other));
  const direction = { regex: `^(\\.\\./)+(${refused.join('|')})/`, message: `${folder}/ may not import that folder.` };
  return {
    files: [`src/${folder}/**/*.ts`],
    rules: {
      'no-restricted-imports': ['error', { patterns: folder === 'signature' ? [direction, NO_IO] : [direction] }],
    },
  };
});

const importsByFile = new Map();

function importsOf(file) {
  if (!importsByFile.has(file)) {
    const { importedFiles } = ts.preProcessFile(existsSync(file) ? readFileSync(file, 'utf8') : '');
    const local = importedFiles.map(({ fileName }) => fileName).filter((name) => name.startsWith('.'));
    importsByFile.set(
      file,
      local.map((name) => path.resolve(path.dirname(file), name)),
    );
  }
  return importsByFile.get(file);
}

/** The chain of imports that leads from one file to another, if there is one. */
function chainOfImports(from, to, visited = new Set()) {
  if (from === to) return [to];
  if (visited.has(from)) return undefined;
  visited.add(from);
  for (const next of importsOf(from)) {
    const rest = chainOfImports(next, to, visited);
    if (rest) return [from, ...rest];
  }
  return undefined;
}

/** The usual plugins pass over imports of types, and a circle of those confuses a reader just as much. */
const noImportCircles = {
  create: (context) => ({
    'ImportDeclaration, ImportExpression, ExportNamedDeclaration, ExportAllDeclaration'({ source }) {
      if (!source?.value?.startsWith('.')) return;
      const chain = chainOfImports(path.resolve(path.dirname(context.filename), source.value), context.filename);
      const names = chain?.map((file) => path.relative(context.cwd, file));
      if (names) context.report({ node: source, message: `This import makes a circle: ${names.join(' → ')}` });
    },
  }),
};

export default defineConfig(
  { ignores: ['dist', 'coverage', 'mutation', '.stryker-tmp'] },
  { files: ['**/*.{js,ts}'], extends: [js.configs.recommended] },
  { files: ['*.config.js'], languageOptions: { globals: { process: 'readonly' } } },
  { files: ['**/*.ts'], extends: [tseslint.configs.strict] },
  {
    files: ['src/**/*.ts'],
    extends: [tseslint.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    plugins: { local: { rules: { 'no-import-circles': noImportCircles } } },
    rules: {
      'local/no-import-circles': 'error',
      complexity: ['error', 16],
      'max-depth': ['error', 3],
      'max-params': ['error', 4],
      'no-restricted-syntax': [
        'error',
        {
          selector:
            ":matches(VariableDeclarator[id.type='ArrayPattern'], AssignmentExpression[left.type='ArrayPattern']) > ArrayExpression",
          message: 'Bind one value to a line.',
        },
        {
          selector: "BinaryExpression[operator='in'][left.type='Literal'][right.name='requirement']",
          message: 'Declare this in needsOf, so that the type checker finds a kind that leaves it out.',
        },
      ],
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      '@typescript-eslint/no-confusing-void-expression': ['error', { ignoreArrowShorthand: true }],
      '@typescript-eslint/switch-exhaustiveness-check': ['error', { considerDefaultExhaustiveForUnions: true }],
    },
  },
  {
    files: ['src/**/*.ts'],
    ignores: ['src/image/verdict.ts'],
    rules: { 'no-restricted-properties': ['error', { property: 'outage', message: 'Use kindOf(error).' }] },
  },
  {
    files: ['test/**/*.ts'],
    rules: {
      'no-restricted-syntax': [
        'error',
        {
          selector: "CallExpression[callee.name='expect'] > ArrayExpression[elements.length>1]",
          message: 'Assert one value at a time, so that a failure says which one is wrong.',
        },
      ],
    },
  },
  importDirections,
  {
    files: ['src/audit/output/html/report.js'],
    languageOptions: {
      sourceType: 'script',
      globals: {
        document: 'readonly',
        getSelection: 'readonly',
        location: 'readonly',
        navigator: 'readonly',
        setTimeout: 'readonly',
      },
    },
  },
  {
    files: ['**/*.css'],
    language: 'css/css',
    extends: [css.configs.recommended],
    rules: {
      // fit-content() is widely available as a grid track size. The rule knows it only as a width or height.
      'css/use-baseline': ['error', { allowFunctions: ['fit-content'] }],
    },
  },
);
