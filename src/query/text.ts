import { getOrCreate } from '../base/values.js';
import type { Test, TextTest } from './criteria.js';

const LAST_CASED_LETTER = 0x1e943;
// Turkish pairs this letter with "I", and no other language does.
const DOTLESS_I = 'ı';
const ASCII = /^[ -~]*$/;

/** MongoDB takes patterns of up to about 32 kB, so that of a prefix has only its first letters. */
export const PREFIX_IN_PATTERN = 1000;

let variantsByLetter: Map<string, string[]> | undefined;

/** Text with each letter in one case. A letter never becomes two, so "ß" stays apart from "ss". */
function foldCase(text: string): string {
  return ASCII.test(text) ? text.toLowerCase() : Array.from(text, foldLetter).join('');
}

function foldLetter(letter: string): string {
  if (letter === DOTLESS_I) return letter;
  const upper = ifOneLetter(letter.toUpperCase()) ?? letter;
  return ifOneLetter(upper.toLowerCase()) ?? letter;
}

function ifOneLetter(text: string): string | undefined {
  return [...text].length === 1 ? text : undefined;
}

export function compileTextTest({ extent, texts, ignoresCase }: TextTest): (value: unknown) => boolean {
  const fold = ignoresCase ? foldCase : (text: string): string => text;
  const wanted = texts.map(fold);
  const whole = new Set(wanted);
  const passes = {
    whole: (text: string) => whole.has(text),
    start: (text: string) => wanted.some((prefix) => text.startsWith(prefix)),
    anywhere: (text: string) => wanted.some((part) => text.includes(part)),
  }[extent];
  return (value) => typeof value === 'string' && passes(fold(value));
}

/**
 * PCRE patterns, of which a string matches one exactly when it passes the test. They spell out each letter's cases and
 * need no flag, because a server's own idea of case depends on its version of Unicode. That of a prefix longer than
 * `PREFIX_IN_PATTERN` matches more.
 */
export function patternsOf(test: Extract<Test, { kind: 'prefix' | 'text' }>): string[] {
  if (test.kind === 'prefix') return [`^${Array.from(test.prefix, literal).slice(0, PREFIX_IN_PATTERN).join('')}`];
  const { extent, texts, ignoresCase } = test;
  return texts.map((text) => {
    const body = Array.from(text, ignoresCase ? anyCase : literal).join('');
    return `${extent === 'anywhere' ? '' : '^'}${body}${extent === 'whole' ? '\\z' : ''}`;
  });
}

/** Every letter that is the same as this one but for its case, itself included. */
export function caseVariants(letter: string): readonly string[] {
  return (variantsByLetter ??= findVariants()).get(foldLetter(letter)) ?? [letter];
}

function anyCase(letter: string): string {
  const variants = caseVariants(letter);
  return variants.length > 1 ? `[${variants.join('')}]` : literal(letter);
}

function literal(letter: string): string {
  return letter === '\0' ? '\\x00' : letter.replace(/[\\^$.|?*+()[\]{}]/, '\\$&');
}

function findVariants(): Map<string, string[]> {
  const variants = new Map<string, string[]>();
  for (let code = 0; code <= LAST_CASED_LETTER; code++) {
    const letter = String.fromCodePoint(code);
    if (!/\p{Changes_When_Casemapped}/u.test(letter)) continue;
    const folded = foldLetter(letter);
    if (folded !== letter) getOrCreate(variants, folded, () => [folded]).push(letter);
  }
  return variants;
}
