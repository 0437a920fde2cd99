// Reads the file of `policy test`: a list of images, each with the answer that the policy should give.
import { readFile } from 'node:fs/promises';
import * as z from 'zod';
import { CODES } from '../image/verdict.ts';
import { parseYaml } from '../parse/strict-yaml.ts';
import { namespaceField } from '../policy/schema/settings.ts';
import { fields, nonEmptyList, text, validate } from '../policy/schema/validate.ts';
import { at, InputError, isMissingFile, located } from '../support/errors.ts';
import { decodeText } from '../support/text.ts';

const expectationSchema = fields({
  name: text.optional(),
  image: text,
  namespace: namespaceField.optional(),
  /** The namespace's labels. Without them, every policy with a `namespaceSelector` is taken to apply. */
  labels: z.record(text, z.string()).optional(),
  expect: z.enum(['allow', 'deny', ...CODES]),
}).refine(({ namespace, labels }) => !labels || namespace !== undefined, 'labels needs a namespace');

export type Expectation = z.infer<typeof expectationSchema>;

export async function readExpectations(file: string): Promise<Expectation[]> {
  const bytes = await readFile(file).catch((error: unknown) => {
    throw located(file, isMissingFile(error) ? 'no such file' : error);
  });
  return at(file, () => {
    const written = parseYaml(decodeText(bytes));
    if (!Array.isArray(written)) throw new InputError('expected a list of tests, each with an image and expect');
    return validate(nonEmptyList(expectationSchema), written);
  });
}
