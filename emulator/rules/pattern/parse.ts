/** A regular expression outside the subset that Firebase accepts. */
export class PatternError extends Error {}

/** An inclusive range of UTF-16 code units. */
type Range = readonly [from: number, to: number];

export interface CharacterSet {
  readonly kind: 'set';
  readonly ranges: readonly Range[];
  readonly negated: boolean;
}

export type Pattern =
  | CharacterSet
  | { readonly kind: 'start' | 'end' }
  | { readonly kind: 'sequence' | 'choice'; readonly parts: readonly Pattern[] }
  | { readonly kind: 'repeat'; readonly body: Pattern; readonly min: number; readonly max: number };

const LAST_UNIT = 0xffff;
const span = (from: string, to = from): Range => [from.charCodeAt(0), to.charCodeAt(0)];
const set = (ranges: readonly Range[], negated = false): CharacterSet => ({ kind: 'set', ranges, negated });

/** Each in ascending order, which `complement` needs. */
const CLASSES: Partial<Record<string, readonly Range[]>> = {
  d: [span('0', '9')],
  s: [span('\t', '\r'), span(' ')],
  w: [span('0', '9'), span('A', 'Z'), span('_'), span('a', 'z')],
};

const QUANTIFIERS: Partial<Record<string, readonly [number, number]>> = {
  '*': [0, Infinity],
  '+': [1, Infinity],
  '?': [0, 1],
};

/** Parses a pattern that is known to be a valid JavaScript one, so its brackets balance. */
export function parsePattern(source: string): Pattern {
  return new Parser(source).choice();
}

class Parser {
  readonly #source: string;
  #at = 0;

  constructor(source: string) {
    this.#source = source;
  }

  choice(): Pattern {
    const parts = [this.#sequence()];
    while (this.#skip('|')) parts.push(this.#sequence());
    return { kind: 'choice', parts };
  }

  #sequence(): Pattern {
    const parts: Pattern[] = [];
    while (!['', '|', ')'].includes(this.#peek())) parts.push(this.#repeated());
    if (parts.length === 0) throw new PatternError('a group or an alternative is empty; use ? for an optional part');
    return { kind: 'sequence', parts };
  }

  #repeated(): Pattern {
    let body = this.#atom();
    for (let bounds = this.#quantifier(); bounds; bounds = this.#quantifier()) {
      // Laziness makes no difference to whether there is a match.
      this.#skip('?');
      body = { kind: 'repeat', body, min: bounds[0], max: bounds[1] };
    }
    return body;
  }

  #quantifier(): readonly [number, number] | undefined {
    if (this.#peek() !== '{') {
      const bounds = QUANTIFIERS[this.#peek()];
      if (bounds) this.#at++;
      return bounds;
    }
    const match = /^\{(\d+)(,(\d*))?\}/.exec(this.#source.slice(this.#at));
    if (!match) throw new PatternError('{ must start a count such as {2,4}; write \\{ for the character');
    this.#at += match[0].length;
    const min = Number(match[1]);
    return [min, match[2] === undefined ? min : Number(match[3] || Infinity)];
  }

  #atom(): Pattern {
    const character = this.#next();
    switch (character) {
      case '^':
        if (this.#at !== 1) throw new PatternError('^ can only be the first character');
        return { kind: 'start' };
      case '$':
        if (this.#peek() !== '') throw new PatternError('$ can only be the last character');
        return { kind: 'end' };
      case '{':
        throw new PatternError('{ has nothing to repeat; write \\{ for the character');
      case '.':
        return set([], true);
      case '(':
        return this.#group();
      case '[':
        return this.#set();
      default:
        return set(this.#character(character));
    }
  }

  #group(): Pattern {
    if (this.#peek() === '?') throw new PatternError('there are no (?...) groups; a plain group captures nothing');
    const body = this.choice();
    this.#at++;
    return body;
  }

  #set(): CharacterSet {
    const negated = this.#skip('^');
    const ranges: Range[] = [];
    while (!this.#skip(']')) ranges.push(...this.#setItem());
    if (ranges.length === 0) throw new PatternError('a character set is empty');
    return set(ranges, negated);
  }

  #setItem(): readonly Range[] {
    const first = this.#character(this.#next());
    const from = soleUnit(first);
    if (from === undefined || this.#peek() !== '-' || this.#source[this.#at + 1] === ']') return first;
    this.#at++;
    const last = this.#character(this.#next());
    const to = soleUnit(last);
    if (to === undefined) return [...first, span('-'), ...last];
    if (to < from) throw new PatternError('a range in a character set runs backwards');
    return [[from, to]];
  }

  /** After a backslash, anything but a class letter stands for itself: `\n` is the letter n. */
  #character(character: string): readonly Range[] {
    if (character !== '\\') return [span(character)];
    const escaped = this.#next();
    const ranges = CLASSES[escaped.toLowerCase()];
    if (!ranges) return [span(escaped)];
    return escaped === escaped.toLowerCase() ? ranges : complement(ranges);
  }

  #peek(): string {
    return this.#source.charAt(this.#at);
  }

  #next(): string {
    if (this.#at >= this.#source.length) throw new PatternError('it ends too early');
    return this.#source.charAt(this.#at++);
  }

  #skip(character: string): boolean {
    if (this.#peek() !== character) return false;
    this.#at++;
    return true;
  }
}

function soleUnit([range, another]: readonly Range[]): number | undefined {
  return range && !another && range[0] === range[1] ? range[0] : undefined;
}

function complement(ranges: readonly Range[]): Range[] {
  const starts = [0, ...ranges.map(([, to]) => to + 1)];
  return starts.map((start, index) => [start, (ranges[index]?.[0] ?? LAST_UNIT + 1) - 1]);
}
