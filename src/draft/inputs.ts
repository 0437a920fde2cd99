// Makes workloads out of the images in manifests and arguments, so that a draft treats them as it does a cluster's.
import type { Workload } from '../audit/collect/workloads.ts';
import type { ManifestImage } from '../manifests/images.ts';
import { isNamespaceName } from '../policy/schema/settings.ts';
import { InputError } from '../support/errors.ts';
import { getOrCreate } from '../support/maps.ts';
import { quote } from '../support/text.ts';

/** An image with no namespace gets `defaultNamespace`, which is empty if that is not known either. */
export function toWorkloads(images: readonly ManifestImage[], defaultNamespace = ''): Workload[] {
  const workloads = new Map<string, Workload>();
  for (const { image, namespace: written, usedBy = image } of images) {
    const namespace = written || defaultNamespace;
    if (namespace !== '' && !isNamespaceName(namespace))
      throw new InputError(`${usedBy}: ${quote(namespace)} is not a namespace name`);
    const [name = '', container = ''] = usedBy.split(', ');
    const create = (): Workload => ({ apiVersion: '', kind: '', name, namespace, pods: 0, images: new Map() });
    const identity = { namespace, serviceAccount: '', secrets: [] };
    getOrCreate(workloads, `${namespace} ${name}`, create).images.set(image, {
      when: 'next',
      container,
      image,
      runningDigest: undefined,
      identity,
    });
  }
  return [...workloads.values()];
}
