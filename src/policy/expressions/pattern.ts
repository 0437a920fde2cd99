import { LRUCache } from 'lru-cache';
import type { RE2JS as Pattern } from 're2js';
import { InputError, messageOf } from '../../support/errors.ts';
import { LIMITS, PastLimitError } from '../../support/limits.ts';
import { lazily } from '../../support/lazy.ts';
import { getOrCreate } from '../../support/maps.ts';

const re2 = lazily<typeof import('re2js')>('re2js');
const MAX_PROGRAM_SIZE = 10_000;
const compiled = new LRUCache<string, Pattern>({
  maxSize: 200_000,
  sizeCalculation: (each) => 100 + each.programSize(),
});

/**
 * Compiles and caches an RE2 pattern. RE2 matches in linear time, so an untrusted pattern cannot cause ReDoS. Throws an
 * `InputError` if the pattern is invalid, too long, or compiles to too large a program. It adds no anchors.
 */
export function compilePattern(source: string): Pattern {
  return getOrCreate(compiled, source, () => {
    if (source.length > LIMITS.patternLength) throw new PastLimitError('patternLength', 'the pattern');
    const { RE2JS } = re2();
    try {
      const pattern = RE2JS.compile(source);
      if (pattern.programSize() <= MAX_PROGRAM_SIZE) return pattern;
    } catch (error) {
      throw new InputError(`this is not an RE2 pattern (${messageOf(error)})`);
    }
    throw new InputError('the pattern repeats too much');
  });
}
