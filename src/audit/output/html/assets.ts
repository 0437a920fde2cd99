// The HTML report's stylesheet and script, read on import. esbuild.config.js copies both files beside each built copy
// of this module. Only the `audit` command imports it.
import { readFileSync } from 'node:fs';

export const STYLE = readAsset('report.css');
export const SCRIPT = readAsset('report.js');

/**
 * Returns a file in this module's folder, with LF line ends. Browsers turn CRLF and CR into LF before they hash an
 * inline style or script, so a Content-Security-Policy hash of text from a CRLF checkout would not match.
 */
function readAsset(name: string): string {
  return readFileSync(new URL(name, import.meta.url), 'utf8').replace(/\r\n?/g, '\n');
}
