import { TrustedRoot as TrustedRootMessage } from '@sigstore/protobuf-specs';
import { toTrustMaterial, type TrustMaterial } from '@sigstore/verify';
import { LRUCache } from 'lru-cache';
import { parseStrictJson } from '../../parse/strict-json.ts';
import { getOrCreate } from '../../parse/values.ts';
import { contentId } from '../../support/bytes.ts';
import { InputError, messageOf } from '../../support/errors.ts';

/** A Sigstore trusted_root.json as plain data. */
export interface TrustedRoot {
  readonly id: string;
  readonly json: string;
}

const materials = new LRUCache<string, TrustMaterial>({
  maxSize: 16 * 2 ** 20,
  sizeCalculation: ({ certificateAuthorities: cas, timestampAuthorities: tsas, tlogs, ctlogs }) =>
    2 ** 15 * (1 + cas.length + tsas.length + tlogs.length + ctlogs.length),
});

export function readTrustedRoot(json: string): TrustedRoot {
  const root = { id: contentId(json), json };
  const { certificateAuthorities, tlogs, timestampAuthorities } = trustMaterialOf(root);
  if (certificateAuthorities.length + tlogs.length + timestampAuthorities.length === 0) {
    throw new InputError('this is not a Sigstore trusted root: it names no authority and no log');
  }
  return root;
}

export function trustMaterialOf({ id, json }: TrustedRoot): TrustMaterial {
  return getOrCreate(materials, id, () => {
    const document = parseStrictJson(json);
    try {
      return toTrustMaterial(TrustedRootMessage.fromJSON(document));
    } catch (error) {
      throw new InputError(`this is not a Sigstore trusted root (${messageOf(error)})`);
    }
  });
}
