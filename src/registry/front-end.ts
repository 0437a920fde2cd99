// Recognises responses from a registry's front end: its load balancer or ingress. While the registry is down, the front
// end often serves a maintenance page, or a 404 for every path. Such a response must not be mistaken for a moved tag, a
// deleted signature or refused credentials.
import { frontEndResponse, type UndecidedError } from '../image/verdict.ts';
import { header, type HttpResponse, showUrl } from './http/exchange.ts';

const HEAD_BYTES = 256;

/** True if the response is HTML. Some registries label JSON as text/html, so the body overrides the Content-Type. */
export function isWebPage(response: HttpResponse): boolean {
  const start = response.body.toString('utf8', 0, HEAD_BYTES).trimStart();
  if (/^<(?:!doctype html|html)/i.test(start)) return true;
  return header(response, 'content-type').startsWith('text/html') && !start.startsWith('{');
}

/**
 * True for a web page that suggests that the registry is temporarily down. A 501 and an authentication challenge are
 * excluded: proxies send those as HTML too, but they are permanent.
 */
export function isErrorPage(response: HttpResponse): boolean {
  return isWebPage(response) && response.status !== 501 && header(response, 'www-authenticate') === '';
}

/**
 * True if the body resembles a manifest, even a damaged one, rather than a web page, plain text or a gateway's JSON
 * error. This is a heuristic, and validates nothing.
 */
export function looksLikeManifest(body: Buffer): boolean {
  const text = body.toString();
  return text.trimStart().startsWith('{') && /"(?:schemaVersion|manifests|layers|config)"/i.test(text);
}

/** True if a 404 has a distribution-spec error code such as MANIFEST_UNKNOWN, which only a registry sends. */
export function isRegistrysOwn404({ body }: HttpResponse): boolean {
  return /"code"\s*:\s*"[A-Z_]+_UNKNOWN"/.test(body.toString());
}

/** True if a response to `/v2/` looks like a registry's: a 401, or a 200 that is not a web page. */
export function isRegistryRoot(response: HttpResponse): boolean {
  return response.status === 401 || (response.status === 200 && !isWebPage(response));
}

export function pageInPlaceOf(what: string, response: HttpResponse): UndecidedError {
  const found = isWebPage(response) ? 'a web page' : 'something else';
  return frontEndResponse(
    `${showUrl(response.url)} served ${found} in place of ${what}; the registry behind it may be down`,
  );
}
