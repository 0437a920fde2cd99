// Mutation testing of the code in which a small slip could admit an image. It is too slow for CI; see CONTRIBUTING.md.

/** Each area runs only against its own in-process tests, since a mutant that survives costs a run of them all. */
const AREAS = {
  rules: {
    mutate: ['src/verify/{rules,requirements}/*.ts', 'src/verify/combine.ts', 'src/verify/search/select.ts'],
    testFiles: ['test/verify/{combining,rules,scopes,readings,groups,select}.test.ts'],
  },
  accept: {
    mutate: ['src/verify/accept/**/*.ts'],
    testFiles: [
      'test/verify/{accept,signers,attested,cosign-signed,gpg,keyless,notation,revocation,sigstore-signed}.test.ts',
    ],
  },
  receipts: {
    mutate: ['src/receipts/*.ts', 'src/verify/old-allows.ts', 'src/verify/caching/basis.ts'],
    testFiles: ['test/receipts/{format,ledger,old-allows}.test.ts', 'test/compat/receipts.test.ts'],
  },
};

const area = process.env.AREA;
if (!Object.hasOwn(AREAS, area)) throw new Error(`set AREA to one of: ${Object.keys(AREAS).join(', ')}`);

export default {
  ...AREAS[area],
  testRunner: 'vitest',
  vitest: { related: false },
  concurrency: 2,
  // Most strings are messages. Those that are compared are covered by the mutants of the comparison.
  mutator: { excludedMutations: ['StringLiteral'] },
  ignoreStatic: true,
  ignorePatterns: ['coverage', 'mutation', 'test/tools', 'test/e2e'],
  // A second run tests only the mutants whose code or tests have changed.
  incremental: true,
  incrementalFile: `mutation/${area}.json`,
  reporters: ['progress-append-only', 'html', 'clear-text'],
  clearTextReporter: { reportTests: false, reportMutants: false },
  htmlReporter: { fileName: `mutation/${area}.html` },
};
