import * as z from 'zod';
import { nonEmptyList, text } from './validate.ts';

// The fields by which several kinds of requirement name their keys and certificates.

export const pathField = text.describe(
  'A file of the policy, found by its base name; for a directory policy, also a path on disk',
);
export const dataField = z.string().describe('The content of a file, in base64 or as pasted armored text');

export const publicKeyFields = {
  keyPath: pathField.optional(),
  keyPaths: nonEmptyList(pathField).optional(),
  keyData: dataField.optional(),
  keyDatas: nonEmptyList(dataField).optional(),
};
