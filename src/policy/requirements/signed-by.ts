import * as z from 'zod';
import type { OpenPgpKey } from '../../signature/openpgp/key.ts';
import { at, InputError } from '../../support/errors.ts';
import type { TrustLoader } from '../keys/trust-loader.ts';
import { dataField, pathField } from '../schema/key-fields.ts';
import { fields, nonEmptyList, oneOf, text } from '../schema/validate.ts';
import { compileIdentity, type IdentityRule, signedIdentity } from './signed-identity.ts';
import type { Reject } from './simple.ts';

export interface SignedBy {
  readonly type: 'signedBy';
  readonly keyring: readonly OpenPgpKey[];
  readonly fingerprints?: readonly string[] | undefined;
  readonly identity: IdentityRule;
}

const schema = fields({
  type: z.literal('signedBy'),
  keyType: z.enum(['GPGKeys', 'signedByGPGKeys', 'X509Certificates', 'signedByX509CAs']),
  keyPath: pathField.optional(),
  keyPaths: z.array(pathField).optional(),
  keyData: dataField.optional(),
  fingerprints: nonEmptyList(text).optional().describe('A primary key covers its subkeys; a subkey covers only itself'),
  signedIdentity,
}).check(oneOf(['keyPath', 'keyPaths', 'keyData']));

export const signedBy = { schema, compile };

async function compile(written: z.infer<typeof schema>, trust: TrustLoader): Promise<SignedBy | Reject> {
  const identity = compileIdentity(written.signedIdentity);
  if (written.keyType !== 'GPGKeys') {
    return { type: 'reject', reason: `keyType ${written.keyType} rejects every image, as it does in podman` };
  }
  const fingerprints = written.fingerprints?.map((each, index) =>
    at(`fingerprints[${index}]`, () => fingerprint(each)),
  );
  return { type: 'signedBy', keyring: await trust.keyring(written), fingerprints, identity };
}

function fingerprint(written: string): string {
  const hex = written.trim().replace(/^0x/i, '').replace(/[\s:]/g, '').toUpperCase();
  if (/^(?:[0-9A-F]{40}|[0-9A-F]{64})$/.test(hex)) return hex;
  throw new InputError('expected a whole fingerprint of 40 or 64 hex digits; a key ID is too short to be safe');
}
