// The @peculiar/asn1-* packages in one module, which asn1.ts loads on first use. The build bundles it by itself, since
// their two hundred files would take several times the memory.
export * as cms from '@peculiar/asn1-cms';
export * as ocsp from '@peculiar/asn1-ocsp';
export * as schema from '@peculiar/asn1-schema';
export * as tsp from '@peculiar/asn1-tsp';
export * as x509 from '@peculiar/asn1-x509';
