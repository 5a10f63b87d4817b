import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { compileRules } from '../../../emulator/rules/index.js';
import { jsonData } from '../../../scripts/json-data.js';

function matches(literal: string, text: string): boolean {
  const rules = compileRules({ rules: { '.read': `root.val().matches(${literal})` } });
  return rules.canRead({ path: [], auth: null, now: 0, root: jsonData(text) }).allowed;
}

describe('matches()', () => {
  it('agrees with JavaScript on random patterns of the shared subset', () => {
    const sets = ['a', 'B', '1', '.', '\\.', '\\d', '\\W', '\\s', '[a-c]', '[^a1]', '[\\w-]', '[\\D1]', '[-.\\/]'];
    const { pattern } = fc.letrec<{ pattern: string; part: string }>((tie) => ({
      part: fc
        .tuple(
          fc.oneof(
            { maxDepth: 2 },
            fc.constantFrom(...sets),
            tie('pattern').map((inner) => `(${inner})`),
          ),
          fc.constantFrom('', '', '*', '+', '?', '{2}', '{0,2}', '{1,}', '+?'),
        )
        .map((pieces) => pieces.join('')),
      pattern: fc
        .array(fc.array(tie('part'), { minLength: 1, maxLength: 2 }), { minLength: 1, maxLength: 2 })
        .map((options) => options.map((parts) => parts.join('')).join('|')),
    }));
    const text = fc.string({ unit: fc.constantFrom(...'aAbB1 ./-'), maxLength: 5 });
    const frame = fc.tuple(fc.constantFrom('', '^'), fc.constantFrom('', '$'), fc.constantFrom('', 'i'));
    const agrees = fc.property(pattern, frame, text, (body, [start, end, flags], sample) => {
      const source = `${start}(${body})${end}`;
      expect(matches(`/${source}/${flags}`, sample)).toBe(new RegExp(source, flags).test(sample));
    });
    fc.assert(agrees, { seed: 1, numRuns: 2000 });
  });

  it('finishes on a pattern that makes a backtracking engine run for ever', () => {
    expect(matches('/^(\\w+\\s?)+$/', `${'a'.repeat(5000)}!`)).toBe(false);
    expect(matches('/^(\\w+\\s?)+$/', 'a'.repeat(5000))).toBe(true);
  });

  it('takes an escaped letter literally, and lets a dot match any character', () => {
    expect(matches('/^\\n\\b$/', 'nb')).toBe(true);
    expect(matches('/^a.b$/', 'a\nb')).toBe(true);
    expect(matches('/^a$/', 'a\n')).toBe(false);
  });

  it.each([
    ['/a/g', 'i is the only flag'],
    ['/a|^b/', '^ can only be the first character'],
    ['/a$|b/', '$ can only be the last character'],
    ['/(a|)/', 'alternative is empty'],
    ['/(?:a)/', 'no (?...) groups'],
    ['/a(?!b)/', 'no (?...) groups'],
    ['/a{b}/', 'write \\{'],
    ['/[]/', 'set is empty'],
    ['/(a/', 'Unterminated group'],
    ['/(a{1000}){1000}/', 'counts are too large'],
    ["'a'", 'without quotes'],
  ])('refuses %s', (literal, reason) => {
    expect(() => matches(literal, '')).toThrow(reason);
  });
});
