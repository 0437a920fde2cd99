import * as z from 'zod';
import { REQUIREMENT_KINDS, type WrittenLeaf } from '../requirements/index.ts';
import { fields, nonEmptyList } from './validate.ts';

export type WrittenRequirement =
  | WrittenLeaf
  | { type: 'atLeast'; count: number; of: WrittenRequirement[] }
  | { type: 'anyOf' | 'allOf'; of: WrittenRequirement[] };

const leaves = Object.values(REQUIREMENT_KINDS).map(({ schema }) => schema);
type LeafSchema = (typeof leaves)[number];

export const requirementSchema: z.ZodType<WrittenRequirement> = z.discriminatedUnion('type', [
  ...(leaves as [LeafSchema, ...LeafSchema[]]),
  fields({ type: z.literal('atLeast'), count: z.int().min(1), of: z.lazy(() => requirements) }),
  fields({ type: z.literal('anyOf'), of: z.lazy(() => requirements) }),
  fields({ type: z.literal('allOf'), of: z.lazy(() => requirements) }),
]);

const requirements: z.ZodType<WrittenRequirement[]> = nonEmptyList(requirementSchema).meta({
  id: 'requirements',
  description: 'All of these must hold',
});

export const policySchema = fields({
  default: requirements,
  transports: z.record(z.string(), z.record(z.string(), requirements)).optional(),
}).meta({ title: 'Countersign policy' });

export type WrittenPolicy = z.infer<typeof policySchema>;
