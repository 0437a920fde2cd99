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
