import { digList, digString, tryParseJson } from '../../parse/values.ts';
import { quote } from '../../support/text.ts';

/** What a registry's error body says, with the request's secrets taken out in case the registry repeats them. */
export function complaintIn(
  body: Buffer,
  sent: { headers: { authorization?: string | undefined }; body?: string | undefined },
): string {
  const document = tryParseJson(body.toString());
  const errors = digList(document, 'errors').map((each) => digString(each, 'message') || digString(each, 'code'));
  let said = [...errors, digString(document, 'details')].filter(Boolean).slice(0, 2).join('; ');

  const [scheme, token = ''] = sent.headers.authorization?.split(' ') ?? [];
  const password =
    scheme === 'Basic'
      ? Buffer.from(token, 'base64')
          .toString()
          .replace(/^[^:]*:/, '')
      : '';
  for (const secret of [token, password, new URLSearchParams(sent.body).get('refresh_token')]) {
    if (secret) said = said.replaceAll(secret, '…');
  }
  return said && `: ${quote(said.slice(0, 300))}`;
}
