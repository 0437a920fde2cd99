export const range = (length, each) => Array.from({ length }, (_, index) => each(index));

/** An SPDX document of about 40 MiB. */
export const largeSbom = () => ({
  spdxVersion: 'SPDX-2.3',
  packages: range(140_000, (number) => ({
    SPDXID: `SPDXRef-Package-module-${number}-5f1c0de5a1e5b007`,
    name: `module-${number}`,
    versionInfo: '4.17.2',
    supplier: 'NOASSERTION',
    licenseDeclared: 'Apache-2.0',
    externalRefs: [
      {
        referenceCategory: 'PACKAGE-MANAGER',
        referenceType: 'purl',
        referenceLocator: `pkg:golang/example.com/module-${number}@4.17.2`,
      },
    ],
  })),
});
