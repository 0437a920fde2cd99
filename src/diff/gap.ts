/** One way in which other policies may admit an image that a policy refuses. */
export interface Gap {
  readonly kind: 'policy' | 'mode' | 'namespaces' | 'scope' | 'exception' | 'ban' | 'registry' | 'setting';
  /** A scope or a digest, as a policy writes it, or `DEFAULT_SCOPE`. Unset if the gap is about the whole policy. */
  readonly images?: string | undefined;
  /** Unset if the gap is in every namespace of the policy. */
  readonly namespace?: string | undefined;
  /** In words, what the policy does. */
  readonly ours: string;
  /** In words, what the others do in its place. */
  readonly theirs: string;
}

export const DEFAULT_SCOPE = 'default';
