// What lets converted policies keep their namespaces when they are read from a file, with no cluster to ask.
import { expect, test } from 'vitest';
import { compilePolicy } from '../../src/policy/compile/policy.ts';
import { PolicySet } from '../../src/policy/in-force/policy-set.ts';
import { NAME_LABEL } from '../../src/policy/policy.ts';
import { readPolicySources } from '../../src/policy/read/disk.ts';
import { configMapSource } from '../../src/policy/read/source.ts';
import { compile, scoped } from '../support/judge.ts';
import { policyConfigMap } from '../support/kube-api.ts';
import { scratchFile } from '../support/process.ts';

const files = { 'policy.json': scoped({}) };
const appliesIn = (policy) =>
  ['shop', 'lab', undefined].map((namespace) => new PolicySet([policy]).select(namespace).length > 0);

function annotated(value) {
  const configMap = policyConfigMap('shop', 'team', files);
  configMap.metadata.annotations = { 'countersign.dev/namespace-policy': value };
  return configMap;
}

test.each([
  ['true', [true, false, true]],
  ['false', [true, true, true]],
  [undefined, [true, true, true]],
])('in a file, a ConfigMap whose namespace-policy annotation is %s', async (value, expected) => {
  const [source] = await readPolicySources(scratchFile('team.json', annotated(value)));
  expect(appliesIn(await compilePolicy(source))).toEqual(expected);
});

test('in a cluster, the annotation does not narrow a cluster policy', async () => {
  expect(appliesIn(await compilePolicy(configMapSource(annotated('true'), undefined)))).toEqual([true, true, true]);
});

test.each([
  [[{ key: NAME_LABEL, operator: 'NotIn', values: ['lab'] }], [true, false, true]],
  [[{ key: NAME_LABEL, operator: 'In', values: ['lab'] }], [false, true, true]],
  [[{ key: 'stage', operator: 'In', values: ['prod'] }], [true, true, true]],
  [
    [
      { key: 'stage', operator: 'Exists' },
      { key: NAME_LABEL, operator: 'In', values: ['shop'] },
    ],
    [true, false, true],
  ],
])("with no labels to read, only a namespace's name can exempt it: %j", async (matchExpressions, expected) => {
  expect(
    appliesIn(await compile({ ...files, 'countersign.yaml': { namespaceSelector: { matchExpressions } } })),
  ).toEqual(expected);
});
