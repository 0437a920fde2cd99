/** A running pod of a Deployment, or a bare one if there is no `owner`. */
export function runningPod({ namespace, name, owner, image, digest = image.digest, phase = 'Running', spec }) {
  const ownership = owner && {
    labels: { 'pod-template-hash': '5d4f' },
    ownerReferences: [{ apiVersion: 'apps/v1', kind: 'ReplicaSet', name: `${owner}-5d4f`, controller: true }],
  };
  return {
    metadata: { namespace, name, ...ownership },
    spec: { containers: [{ name: 'app', image: image.ref ?? image }], ...spec },
    status: {
      phase,
      containerStatuses: digest ? [{ name: 'app', imageID: `docker-pullable://${image.name}@${digest}` }] : [],
    },
  };
}
