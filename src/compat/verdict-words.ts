// The verdicts as release 0.2.0's HTML report listed and named them.

/** Worst first. */
export const VERDICTS = ['deny', 'error', 'allow'] as const;
export const VERDICT_WORDS = { allow: 'allowed', deny: 'denied', error: 'undecided' };
