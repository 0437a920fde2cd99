import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';

/** Which folders of src/ each folder may import, besides support/. See docs/architecture.md. */
const MAY_IMPORT = {
  server: ['admission'],
  admission: ['verify', 'policy', 'image'],
  audit: ['verify', 'policy', 'cluster', 'image'],
  cluster: ['policy', 'image'],
  verify: ['policy', 'registry', 'signature', 'image'],
  policy: ['signature', 'image'],
  registry: ['image'],
  signature: ['image'],
  image: [],
  support: [],
};
const FOLDERS = ['cli', ...Object.keys(MAY_IMPORT)];
const NO_IO = { regex: '^(node:(fs|net|https?|dns|tls|child_process)|undici)', message: 'signature/ does no I/O.' };

const importDirections = Object.entries(MAY_IMPORT).map(([folder, allowed]) => {
  const refused = FOLDERS.filter((other) => ![folder, 'support', ...allowed].includes(other));
  const direction = { regex: `^(\\.\\./)+(${refused.join('|')})/`, message: `${folder}/ may not import that folder.` };
  return {
    files: [`src/${folder}/**/*.ts`],
    rules: {
      'no-restricted-imports': ['error', { patterns: folder === 'signature' ? [direction, NO_IO] : [direction] }],
    },
  };
});

export default defineConfig(
  { ignores: ['dist'] },
  js.configs.recommended,
  { files: ['**/*.ts'], extends: [tseslint.configs.strict] },
  {
    files: ['src/**/*.ts'],
    extends: [tseslint.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      complexity: ['error', 16],
      'max-depth': ['error', 3],
      'max-params': ['error', 4],
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      '@typescript-eslint/no-confusing-void-expression': ['error', { ignoreArrowShorthand: true }],
      '@typescript-eslint/switch-exhaustiveness-check': ['error', { considerDefaultExhaustiveForUnions: true }],
    },
  },
  importDirections,
);
