import type { Test } from '../../query/criteria.js';
import { textPatterns } from '../../query/text.js';

/** The patterns of a test on text. A string passes if it matches one of them. */
export function patternsOf(test: Extract<Test, { kind: 'prefix' | 'text' }>): string[] {
  if (test.kind === 'text') return textPatterns(test);
  return textPatterns({ kind: 'text', field: test.field, extent: 'start', texts: [test.prefix], ignoresCase: false });
}
