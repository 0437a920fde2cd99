// Rewrites the generated files. Tests fail while they are out of date.
import { renderDeployManifests } from './e2e/support/deploy.ts';
import { buildTools } from './e2e/support/tools.ts';
import { generatedSchemas } from './support/generated.ts';
import { PROJECT, writeFiles } from './support/process.ts';

await buildTools(['helm']);
writeFiles(PROJECT, generatedSchemas());
writeFiles(PROJECT, { 'deploy/countersign.yaml': await renderDeployManifests() });
