export interface Platform {
  readonly os: string;
  readonly architecture: string;
  readonly variant: string;
  /** True if the platform was already written in normalised form, which every runtime understands. */
  readonly isCanonical: boolean;
}

/**
 * Architecture aliases that runtimes accept. They are normalised, so that an image in an index cannot escape the
 * policy's `platforms` list by using one.
 */
const ARCHITECTURE_ALIASES = new Map([
  ['x86_64', 'amd64'],
  ['x86-64', 'amd64'],
  ['i386', '386'],
  ['aarch64', 'arm64'],
  ['armhf', 'arm'],
  ['armel', 'arm'],
]);
const IMPLIED_VARIANTS = new Map([
  ['armhf', 'v7'],
  ['armel', 'v6'],
]);
const BASELINE_VARIANTS = new Map([
  ['amd64', 'v1'],
  ['arm64', 'v8'],
  ['arm', 'v7'],
]);
const FALLBACK_ARCHITECTURES = new Map([
  ['amd64', '386'],
  ['arm64', 'arm'],
]);

export function toPlatform(os: string, architecture: string, variant = ''): Platform {
  const spelled = architecture.toLowerCase();
  const folded = {
    os: os.toLowerCase(),
    architecture: ARCHITECTURE_ALIASES.get(spelled) ?? spelled,
    variant:
      IMPLIED_VARIANTS.get(spelled) ??
      variant
        .toLowerCase()
        .replace(/^(?=\d)/, 'v')
        .replace(/\.0$/, ''),
  };
  return {
    ...folded,
    isCanonical: folded.os === os && folded.architecture === architecture && folded.variant === variant,
  };
}

export function formatPlatform({ os, architecture, variant }: Platform): string {
  return [os, architecture, variant].filter(Boolean).join('/');
}

/**
 * Returns the index entries that a Kubernetes node of a `wanted` platform might run, or that any node might if `wanted`
 * is undefined. `unknown/unknown` entries, which hold build attestations, are left out.
 */
export function runnableEntries<Entry extends { readonly platform?: Platform | undefined }>(
  entries: readonly Entry[],
  wanted: readonly Platform[] | undefined,
): Entry[] {
  const images = entries.filter(({ platform }) => platform?.os !== 'unknown' || platform.architecture !== 'unknown');
  if (!wanted) return images;
  const offered = images.flatMap(({ platform }) => platform ?? []);
  const selected = new Set(wanted.flatMap((node) => candidatesFor(node, offered)));
  // A runtime on any platform may fall back to an entry that has no platform.
  return images.filter(({ platform }) => !platform?.os || !platform.architecture || selected.has(platform));
}

function candidatesFor(node: Platform, offered: readonly Platform[]): Platform[] {
  const sameOs = offered.filter(({ os }) => os === node.os);
  const native = sameOs.filter(({ architecture }) => architecture === node.architecture);
  // Runtimes detect the CPU variant only on 32-bit ARM. Elsewhere they assume the baseline variant.
  const detected = node.architecture === 'arm' ? variantOf(node) : BASELINE_VARIANTS.get(node.architecture);
  const exact = native.filter((platform) => variantOf(platform) === detected);
  const isSure = exact.some(({ isCanonical, variant }) => isCanonical && variant === node.variant);
  if (node.variant && isSure) return exact;
  if (exact.length > 0) return native.filter((platform) => !isNewerThan(node, platform));
  // With no exact match, a runtime falls back to other variants and to the 32-bit architecture.
  const fallback = FALLBACK_ARCHITECTURES.get(node.architecture);
  return [...native, ...sameOs.filter(({ architecture }) => architecture === fallback)];
}

/** True if an amd64 entry needs a higher microarchitecture level (v2, v3…) than the one that `node` specifies. */
function isNewerThan(node: Platform, { variant }: Platform): boolean {
  const isLevel = (text: string): boolean => /^v[2-9]$/.test(text);
  return node.architecture === 'amd64' && isLevel(node.variant) && isLevel(variant) && variant > node.variant;
}

function variantOf({ architecture, variant }: Platform): string | undefined {
  return variant || BASELINE_VARIANTS.get(architecture);
}
