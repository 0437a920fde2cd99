import { digList, digString, tryParseJson } from '../../parse/values.ts';
import { quote, withoutSecrets } from '../../support/text.ts';

/**
 * Returns the messages in a registry's JSON error body as a short, escaped suffix (`: "…"`), or '' if there are none.
 * The request's token, password and refresh token are redacted, in case the registry echoes them.
 */
export function serverMessageIn(
  body: Buffer,
  sent: { headers: { authorization?: string | undefined }; body?: string | Buffer | undefined },
): string {
  const document = tryParseJson(body.toString());
  const errors = digList(document, 'errors').map((each) => digString(each, 'message') || digString(each, 'code'));
  const messages = [...errors, digString(document, 'details')].filter(Boolean).slice(0, 2).join('; ');

  const [scheme, token = ''] = sent.headers.authorization?.split(' ') ?? [];
  const password =
    scheme === 'Basic'
      ? Buffer.from(token, 'base64')
          .toString()
          .replace(/^[^:]*:/, '')
      : '';
  const safe = withoutSecrets(messages, [token, password, new URLSearchParams(String(sent.body)).get('refresh_token')]);
  return safe && `: ${quote(safe.slice(0, 300))}`;
}
