// Mutation testing, which is too slow for CI: npm run test:mutation. See CONTRIBUTING.md.
export default {
  testRunner: 'vitest',
  vitest: { configFile: 'test/mutation.config.js', related: false },
  // The code in which a small slip could admit an image.
  mutate: [
    'src/verify/{rules,requirements,search,accept}/**/*.ts',
    'src/verify/{combine,old-allows}.ts',
    'src/verify/caching/basis.ts',
    'src/receipts/*.ts',
  ],
  concurrency: 2,
  dryRunTimeoutMinutes: 15,
  // A second run tests only the mutants whose code or tests have changed.
  incremental: true,
  incrementalFile: 'coverage/mutation/incremental.json',
  reporters: ['progress-append-only', 'html', 'json', 'clear-text'],
  clearTextReporter: { reportTests: false, reportMutants: false },
  htmlReporter: { fileName: 'coverage/mutation/index.html' },
  jsonReporter: { fileName: 'coverage/mutation/report.json' },
};
