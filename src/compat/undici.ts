// Keeps the exports of release 0.2.0, which loaded undici in parts. Current code imports the package directly.
import * as undici from 'undici';

export const { Agent, buildConnector } = undici;

export function wholeUndici(): typeof undici {
  return undici;
}
