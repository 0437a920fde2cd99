import * as z from 'zod';
import { policySchema } from './policy.ts';
import { settingsSchema } from './settings.ts';

/** Returns a JSON Schema for editors. Cross-field rules, such as "exactly one key", are left to `policy check`. */
export function jsonSchema(kind: 'policy' | 'settings'): object {
  return z.toJSONSchema(kind === 'policy' ? policySchema : settingsSchema, { target: 'draft-7', io: 'input' });
}
