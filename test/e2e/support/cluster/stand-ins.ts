/** Defines a custom resource that takes any content, in place of another project's definition. */
export async function addStandInApi(cluster, { group, version, kind, scope = 'Namespaced' }) {
  const plural = `${kind.toLowerCase().replace(/y$/, 'ie')}s`;
  const schema = { openAPIV3Schema: { type: 'object', 'x-kubernetes-preserve-unknown-fields': true } };
  await cluster.apply({
    apiVersion: 'apiextensions.k8s.io/v1',
    kind: 'CustomResourceDefinition',
    metadata: { name: `${plural}.${group}` },
    spec: { group, scope, names: { kind, plural }, versions: [{ name: version, served: true, storage: true, schema }] },
  });
  await cluster.kubectl('wait', '--for=condition=Established', `crd/${plural}.${group}`);
}
