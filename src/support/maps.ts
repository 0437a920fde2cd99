/** Returns the value at `key`. If there is none, it creates one and adds it to the map. */
export function getOrCreate<K, V>(
  map: { get(key: K): V | undefined; set(key: NoInfer<K>, value: NoInfer<V>): unknown },
  key: K,
  create: () => NoInfer<V>,
): V {
  let value = map.get(key);
  if (value === undefined) map.set(key, (value = create()));
  return value;
}
