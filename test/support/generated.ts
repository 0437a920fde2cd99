import { readFileSync } from 'node:fs';
import path from 'node:path';
import { jsonSchema } from '../../src/policy/schema/json-schema.ts';
import { PROJECT } from './process.ts';

/** A chart's schema, with `settings` taken from the validator, so that Helm refuses what Countersign would. */
function valuesSchema(file) {
  const schema = JSON.parse(readFileSync(path.join(PROJECT, file), 'utf8'));
  const { properties } = jsonSchema('settings');
  delete properties.mode;
  schema.properties.settings = { type: 'object', additionalProperties: false, properties };
  return schema;
}

/** The generated schemas, by file. */
export function generatedSchemas() {
  const charts = ['countersign', 'countersign-policy'].map((name) => `charts/${name}/values.schema.json`);
  const schemas = [
    ...['policy', 'settings'].map((kind) => [`docs/schemas/${kind}.schema.json`, jsonSchema(kind)]),
    ...charts.map((file) => [file, valuesSchema(file)]),
  ];
  return Object.fromEntries(schemas.map(([file, schema]) => [file, `${JSON.stringify(schema, null, 2)}\n`]));
}
