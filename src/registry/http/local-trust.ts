// A command on a laptop trusts that machine's CAs. A replica has only the public ones and those in its policy.
import { X509Certificate } from 'node:crypto';
import { type DetailedPeerCertificate, rootCertificates, type TLSSocket } from 'node:tls';

let publicCas: X509Certificate[] | undefined;

/** Whether a connection that has been verified owes that to neither a public CA nor one of `authorities`. */
export function restsOnLocalCa(socket: TLSSocket, authorities: readonly string[]): boolean {
  const known = [...(publicCas ??= certificatesIn(rootCertificates)), ...certificatesIn(authorities)];
  return !chainOf(socket).some((each) => known.some((ca) => each.checkIssued(ca) || each.raw.equals(ca.raw)));
}

function certificatesIn(pems: readonly string[]): X509Certificate[] {
  return pems.flatMap((pem) => pem.split(/(?=-----BEGIN)/)).map((block) => new X509Certificate(block));
}

function chainOf(socket: TLSSocket): X509Certificate[] {
  const links = new Set<DetailedPeerCertificate>();
  let link: DetailedPeerCertificate | undefined = socket.getPeerCertificate(true);
  // A root is its own issuer, and a chain that ends before a root has none.
  for (; link && !links.has(link); link = link.issuerCertificate as DetailedPeerCertificate | undefined)
    links.add(link);
  return [...links].map(({ raw }) => new X509Certificate(raw));
}
