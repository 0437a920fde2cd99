import path from 'node:path';
import { must, PROJECT } from '../../support/process.ts';
import { tool } from './tools.ts';

export const chart = (name) => path.join(PROJECT, 'charts', name);

/** What deploy/countersign.yaml must hold. */
export async function renderDeployManifests() {
  const rendered = await must(tool('helm'), [
    'template',
    'countersign',
    chart('countersign'),
    '--namespace',
    'countersign',
    '--skip-tests',
  ]);
  const plain = rendered.replace(/^ *app\.kubernetes\.io\/managed-by: Helm\n/gm, '').replace(/\n+(?=\n---|\n$)/g, '');
  return `# Rendered from charts/countersign by "npm run generate". Patch it with kustomize; do not edit it.\n${plain}`;
}
