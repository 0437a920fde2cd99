import tls from 'node:tls';

let certificates: string[] | undefined;

/** Returns Node's CAs plus the operating system's, where podman and kubectl find a company CA. Read on first use. */
export function systemCas(): string[] {
  return (certificates ??= distinct([...tls.getCACertificates('default'), ...tls.getCACertificates('system')]));
}

/**
 * Removes duplicate certificates, ignoring line breaks. Node's list and the system's mostly overlap but wrap their
 * lines differently, and each duplicate costs time and memory.
 */
function distinct(pems: readonly string[]): string[] {
  return [...new Map(pems.map((pem) => [pem.replaceAll('\n', ''), pem])).values()];
}
