// Rewrites the generated files. Tests fail while they are out of date.
import { jsonSchema } from '../src/policy/schema/json-schema.ts';
import { renderDeployManifests } from './e2e/support/deploy.ts';
import { buildTools } from './e2e/support/tools.ts';
import { PROJECT, writeFiles } from './support/process.ts';

const schema = (kind) => `${JSON.stringify(jsonSchema(kind), null, 2)}\n`;
await buildTools(['helm']);
writeFiles(PROJECT, {
  'docs/schemas/policy.schema.json': schema('policy'),
  'docs/schemas/settings.schema.json': schema('settings'),
  'deploy/countersign.yaml': await renderDeployManifests(),
});
