// The CLI trusts the CAs installed on the user's machine, but a webhook replica trusts only public CAs and those in its
// policy. This detects a registry that works from the CLI and would fail TLS verification in the cluster.
import { X509Certificate } from 'node:crypto';
import { type DetailedPeerCertificate, rootCertificates, type TLSSocket } from 'node:tls';

let publicCas: X509Certificate[] | undefined;

/**
 * True if the socket's certificate chain leads to neither a public CA nor one of `authorities`. This is a diagnostic
 * for a connection that TLS has already verified, and it checks no signatures.
 */
export function isTrustedOnlyByLocalCa(socket: TLSSocket, authorities: readonly string[]): boolean {
  const known = [...(publicCas ??= certificatesIn(rootCertificates)), ...certificatesIn(authorities)];
  return !chainOf(socket).some((each) => known.some((ca) => each.checkIssued(ca) || each.raw.equals(ca.raw)));
}

function certificatesIn(pems: readonly string[]): X509Certificate[] {
  return pems.flatMap((pem) => pem.split(/(?=-----BEGIN)/)).map((block) => new X509Certificate(block));
}

function chainOf(socket: TLSSocket): X509Certificate[] {
  const links = new Set<DetailedPeerCertificate>();
  let link: DetailedPeerCertificate | undefined = socket.getPeerCertificate(true);
  // Stop at a root, which is its own issuer, or at the end of an incomplete chain, which has no issuer.
  for (; link && !links.has(link); link = link.issuerCertificate as DetailedPeerCertificate | undefined)
    links.add(link);
  return [...links].map(({ raw }) => new X509Certificate(raw));
}
