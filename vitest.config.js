import { defineConfig } from 'vitest/config';

// No test asserts a speed, so the time limits only need to catch a hang.
const shared = {
  setupFiles: ['test/support/setup.ts'],
  testTimeout: 120_000,
  hookTimeout: 300_000,
  expect: { poll: { timeout: 30_000 } },
};

export default defineConfig({
  test: {
    maxWorkers: 2,
    coverage: {
      provider: 'custom',
      customProviderModule: './test/support/coverage.ts',
      // Many tests start the built command. Its source maps lead back to src/.
      autoAttachSubprocess: true,
      include: ['src/**/*.ts', 'dist/cli/bin.js', 'dist/bundle/*.js'],
      reporter: ['text', 'html', 'json'],
      // The floors are just under what the tests reach, in the folders that decide what is admitted.
      thresholds: {
        'src/verify/**': { branches: 95, lines: 98 },
        'src/signature/**': { branches: 97, lines: 99 },
        'src/admission/**': { branches: 98, lines: 99 },
        'src/receipts/**': { branches: 96, lines: 98 },
      },
    },
    projects: [
      { test: { ...shared, name: 'unit', include: ['test/**/*.test.ts'], exclude: ['test/e2e/**'] } },
      {
        test: {
          ...shared,
          name: 'e2e',
          include: ['test/e2e/**/*.test.ts'],
          setupFiles: ['test/e2e/support/guard.ts', ...shared.setupFiles],
          testTimeout: 600_000,
          fileParallelism: false,
        },
      },
    ],
  },
});
