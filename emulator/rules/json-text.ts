import { getLocation, parseTree, printParseErrorCode, type Node, type ParseError } from 'jsonc-parser';

/** Text that is not JSON, even with the allowances of {@link JsonText}. */
export class JsonSyntaxError extends Error {
  readonly line: number;
  /** The keys that lead to the fault. */
  readonly path: readonly string[];

  constructor(message: string, line: number, path: readonly string[]) {
    super(message);
    this.line = line;
    this.path = path;
  }
}

const PROBLEMS: Partial<Record<ReturnType<typeof printParseErrorCode>, string>> = {
  InvalidSymbol: 'Unexpected text; keys and strings need straight double quotes',
  InvalidNumberFormat: 'Malformed number',
  UnexpectedEndOfNumber: 'Malformed number',
  PropertyNameExpected: 'Expected a key in double quotes',
  ValueExpected: 'Expected a value',
  ColonExpected: "Expected ':'",
  CommaExpected: "Expected ',' (or a closing quote is missing before this point)",
  CloseBraceExpected: "Expected '}'",
  CloseBracketExpected: "Expected ']'",
  EndOfFileExpected: 'Expected the end of the file',
  UnexpectedEndOfComment: 'A /* comment is never closed',
  UnexpectedEndOfString: 'A string is never closed',
  InvalidUnicode: 'A \\u escape needs four hex digits',
  InvalidCharacter: 'A string holds a raw tab or control character; escape it',
  InvalidEscapeCharacter: 'Invalid escape; in JSON a backslash is written \\\\',
};

const STRAY_TEXT: readonly (readonly [RegExp, string])[] = [
  [/^```/, 'Remove the Markdown fence around the JSON'],
  [/^(NaN|Infinity|undefined|None|True|False)$/, 'JSON has no such value; write a number, true, false or null'],
  [/^(<{7}|={7}|>{7})/, 'A merge conflict is unresolved'],
];

/**
 * JSON as Firebase reads rules: with a byte-order mark, comments, trailing commas, and strings that span lines.
 * With `multiline: false`, a line break in a string is an error, as it more likely marks a lost quote.
 */
export class JsonText {
  readonly root: Node;
  readonly #text: string;
  #lineStarts: number[] | undefined;

  constructor(text: string, { multiline }: { multiline: boolean }) {
    this.#text = text.replace(/^\uFEFF/, ' ');
    const parseable = multiline ? blankBreaksInStrings(this.#text) : this.#text;
    const errors: ParseError[] = [];
    const root = parseTree(parseable, errors, { allowTrailingComma: true });
    if (errors[0]) throw this.#syntaxError(parseable, errors[0]);
    if (!root) throw new JsonSyntaxError('There is no JSON in it.', 1, []);
    this.root = root;
  }

  /** The line of an offset, from 1. */
  lineAt(offset: number): number {
    this.#lineStarts ??= [0, ...Array.from(this.#text.matchAll(/\r\n?|\n/g), (end) => end.index + end[0].length)];
    return this.#lineStarts.findLastIndex((start) => start <= offset) + 1;
  }

  /** The value of a string node, with the line breaks that the parser was not shown. */
  stringOf(node: Node): string {
    const literal = this.#text.slice(node.offset, node.offset + node.length);
    const escaped = literal.replace(/\\?(\r\n?|\n)|\\.|\t/gs, (match, lineBreak) =>
      lineBreak ? '\\n' : match.replace('\t', '\\t'),
    );
    return JSON.parse(escaped) as string;
  }

  /** Where each character of a string's or a boolean's value is in the text, and last where the value ends. */
  offsetsIn({ type, offset, length }: Node): number[] {
    const [start, end] = type === 'string' ? [offset + 1, offset + length - 1] : [offset, offset + length];
    const characters = this.#text.slice(start, end).matchAll(/\\?(?:\r\n?|\n)|\\u.{4}|\\?./gs);
    return [...Array.from(characters, ({ index }) => start + index), end];
  }

  #syntaxError(parseable: string, { error, offset, length }: ParseError): JsonSyntaxError {
    if (this.#text.trim() === '') return new JsonSyntaxError('It is empty.', 1, []);
    const found = parseable.slice(offset, offset + Math.min(length, 30)).trim();
    const stray = STRAY_TEXT.find(([pattern]) => pattern.test(found))?.[1];
    const problem = stray ?? PROBLEMS[printParseErrorCode(error)] ?? 'Not JSON';
    const path = getLocation(parseable, offset).path.map(String).filter(Boolean);
    return new JsonSyntaxError(`${problem}, at ${found ? `\`${found}\`` : 'the end'}.`, this.lineAt(offset), path);
  }
}

/** Swaps the line breaks and tabs inside strings for spaces, which keeps every offset. */
function blankBreaksInStrings(text: string): string {
  return text.replace(/\/\/[^\r\n]*|\/\*.*?\*\/|"[^"\\]*(?:\\.[^"\\]*)*"/gs, (token) =>
    token.startsWith('"') ? token.replace(/\\[^\r\n]|\\?[\r\n]|\t/g, blank) : token,
  );
}

function blank(match: string): string {
  return /^\\[^\r\n]/.test(match) ? match : ' '.repeat(match.length);
}
