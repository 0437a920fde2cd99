import tls from 'node:tls';

let certificates: string[] | undefined;

/** Node's own CAs and the system's, which is where podman and kubectl find a company's. They are read on first use. */
export function systemCas(): string[] {
  return (certificates ??= distinct([...tls.getCACertificates('default'), ...tls.getCACertificates('system')]));
}

/** The two lists mostly overlap, but break their lines differently, and each copy costs time and memory. */
function distinct(pems: readonly string[]): string[] {
  return [...new Map(pems.map((pem) => [pem.replaceAll('\n', ''), pem])).values()];
}
