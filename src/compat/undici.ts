// Release 0.2.0 loaded undici in parts. The product imports the package itself.
import * as undici from 'undici';

export const { Agent, buildConnector } = undici;

export function wholeUndici(): typeof undici {
  return undici;
}
