export interface Platform {
  readonly os: string;
  readonly architecture: string;
  readonly variant: string;
  /** Whether it was written in this very spelling, which every runtime understands. */
  readonly isCanonical: boolean;
}

/** Runtimes fold these spellings, so an index entry must not escape `platforms` through one. */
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

/** The index entries that a node of one of the `wanted` platforms, or of any, might run. */
export function runnableEntries<Entry extends { readonly platform?: Platform | undefined }>(
  entries: readonly Entry[],
  wanted: readonly Platform[] | undefined,
): Entry[] {
  const images = entries.filter(({ platform }) => platform?.os !== 'unknown' || platform.architecture !== 'unknown');
  if (!wanted) return images;
  const offered = images.flatMap(({ platform }) => platform ?? []);
  const selected = new Set(wanted.flatMap((node) => candidatesFor(node, offered)));
  // An entry that states no platform is any node's last resort.
  return images.filter(({ platform }) => !platform?.os || !platform.architecture || selected.has(platform));
}

function candidatesFor(node: Platform, offered: readonly Platform[]): Platform[] {
  const sameOs = offered.filter(({ os }) => os === node.os);
  const native = sameOs.filter(({ architecture }) => architecture === node.architecture);
  // Runtimes detect a variant only on 32-bit ARM. Elsewhere they take a node for the baseline, whatever it can do.
  const detected = node.architecture === 'arm' ? variantOf(node) : BASELINE_VARIANTS.get(node.architecture);
  const exact = native.filter((platform) => variantOf(platform) === detected);
  const isSure = exact.some(({ isCanonical, variant }) => isCanonical && variant === node.variant);
  if (node.variant && isSure) return exact;
  if (exact.length > 0) return native.filter((platform) => !isNewerThan(node, platform));
  // With no sure match, a runtime falls back on older variants and on the 32-bit architecture.
  const fallback = FALLBACK_ARCHITECTURES.get(node.architecture);
  return [...native, ...sameOs.filter(({ architecture }) => architecture === fallback)];
}

/** Whether an amd64 entry needs a later level of the instruction set than the node names. */
function isNewerThan(node: Platform, { variant }: Platform): boolean {
  const isLevel = (text: string): boolean => /^v[2-9]$/.test(text);
  return node.architecture === 'amd64' && isLevel(node.variant) && isLevel(variant) && variant > node.variant;
}

function variantOf({ architecture, variant }: Platform): string | undefined {
  return variant || BASELINE_VARIANTS.get(architecture);
}
