import tls from 'node:tls';

let certificates: string[] | undefined;

/** Node's own CAs and the system's, which is where podman and kubectl find a company's. They are read on first use. */
export function systemCas(): string[] {
  return (certificates ??= [...new Set([...tls.getCACertificates('default'), ...tls.getCACertificates('system')])]);
}
