// Chooses the CAs that a connection trusts. The operating system's take megabytes to load, and most registries need only
// Node's or the policy's. So they are added once a server turns out to have another issuer.
import tls from 'node:tls';
import type { buildConnector } from 'undici';
import { systemCas } from '../../network/system-cas.ts';
import { systemCodeOf } from '../../support/errors.ts';
import type { ClientCertificate } from './client-certificates.ts';

export interface TlsRules {
  readonly insecure: boolean;
  readonly authorities: readonly string[];
  readonly client: ClientCertificate | undefined;
}

type TlsOptions = tls.ConnectionOptions & { readonly allowH2: false };

export class Issuers {
  readonly #rules: TlsRules;
  #few: TlsOptions | undefined;
  #all: TlsOptions | undefined;

  constructor(rules: TlsRules) {
    this.#rules = rules;
  }

  /** The options that trust every CA. */
  get all(): TlsOptions {
    return (this.#all ??= this.#optionsWith(systemCas));
  }

  /** Returns a connector that dials again with every CA if the first few do not vouch for the server. */
  connector(connectorWith: (options: TlsOptions) => buildConnector.connector): buildConnector.connector {
    if (this.#all) return connectorWith(this.#all);
    const first = connectorWith((this.#few ??= this.#optionsWith(() => tls.getCACertificates('default'))));
    return (options, callback) =>
      first(options, (...result) =>
        mayNeedAnotherCa(result[0]) ? connectorWith(this.all)(options, callback) : callback(...result),
      );
  }

  #optionsWith(trusted: () => readonly string[]): TlsOptions {
    const { insecure, authorities, client } = this.#rules;
    // An insecure connection verifies no certificate, so it needs no CA.
    const ca = insecure ? [] : [...trusted(), ...authorities];
    return { rejectUnauthorized: !insecure, secureContext: tls.createSecureContext({ ca, ...client }), allowH2: false };
  }
}

/** True for OpenSSL's errors about a chain. Even an expired one may have a valid twin under another root. */
function mayNeedAnotherCa(error: Error | null): boolean {
  return /^(?!ERR_).*(?:CERT|UNABLE_TO_|INVALID_CA)/.test(systemCodeOf(error) ?? '');
}
