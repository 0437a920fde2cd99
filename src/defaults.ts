import { parseDuration } from './parse/duration.ts';

/** Defaults shared by a command-line flag and the code that it configures, in the flag's own syntax. */
export const DEFAULTS = {
  ownNamespace: 'countersign',
  tagTtl: '3s',
  denyTtl: '3s',
  allowTtl: '5m',
  staleTtl: '1h',
  cacheMib: 64,
  registryStall: '500ms',
  registryTimeout: '10s',
} as const;

export function defaultMs(name: Exclude<keyof typeof DEFAULTS, 'ownNamespace' | 'cacheMib'>): number {
  return parseDuration(DEFAULTS[name]);
}
