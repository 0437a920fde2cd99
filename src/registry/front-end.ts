// While a registry is down, its load balancer or ingress often answers for it: with a maintenance page, or with a 404 for
// every path. Such an answer must not be taken for a moved tag, a deleted signature or a refused login.
import { frontEndResponse, type UndecidedError } from '../image/verdict.ts';
import { header, type Reply, showUrl } from './http/exchange.ts';

const HEAD_BYTES = 256;

/** Some registries label their JSON as HTML, so the body decides where there is one. */
export function isWebPage(reply: Reply): boolean {
  const start = reply.body.toString('utf8', 0, HEAD_BYTES).trimStart();
  if (/^<(?:!doctype html|html)/i.test(start)) return true;
  return header(reply, 'content-type').startsWith('text/html') && !start.startsWith('{');
}

/** A proxy that asks for a login, or lacks a method, says so in HTML too. Those answers last, and are no outage. */
export function isErrorPage(reply: Reply): boolean {
  return isWebPage(reply) && reply.status !== 501 && header(reply, 'www-authenticate') === '';
}

/** Enough to tell a manifest, even a damaged one, from a page, a line of text or a gateway's JSON. */
export function looksLikeManifest(body: Buffer): boolean {
  const text = body.toString();
  return text.trimStart().startsWith('{') && /"(?:schemaVersion|manifests|layers|config)"/i.test(text);
}

/** Whether a 404 has one of the distribution specification's codes, such as MANIFEST_UNKNOWN. No front end sends those. */
export function isRegistrysOwn404({ body }: Reply): boolean {
  return /"code"\s*:\s*"[A-Z_]+_UNKNOWN"/.test(body.toString());
}

/** Whether `/v2/` was answered as a registry answers it. */
export function isRegistryRoot(reply: Reply): boolean {
  return reply.status === 401 || (reply.status === 200 && !isWebPage(reply));
}

export function pageInPlaceOf(what: string, reply: Reply): UndecidedError {
  const found = isWebPage(reply) ? 'a web page' : 'something else';
  return frontEndResponse(
    `${showUrl(reply.url)} served ${found} in place of ${what}; the registry behind it may be down`,
  );
}
