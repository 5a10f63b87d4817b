import { isUtf8 } from 'node:buffer';
import { readFile } from 'node:fs/promises';
import { isAbsolute, relative } from 'node:path';
import { messageOf } from '../show.js';
import { unpack } from './compression.js';

/** A fault in one of the user's files, as `name:line: cause`, which terminals and editors turn into a link. */
export class FileError extends Error {
  constructor(file: string, line: number | undefined, problem: string) {
    super(`${displayName(file)}${line === undefined ? '' : `:${line}`}: ${problem}`);
  }
}

export function displayName(file: string): string {
  return (isAbsolute(file) ? relative('', file) : file) || '.';
}

const READ_PROBLEMS: Partial<Record<string, string>> = {
  ENOENT: 'There is no such file.',
  EISDIR: 'This is a folder, not a file.',
  EACCES: 'You have no permission to read it.',
};

/** Reads text as editors and shells save it: UTF-8 or UTF-16, with or without a byte-order mark, plain or gzipped. */
export async function readTextFile(file: string): Promise<string> {
  const bytes = await readFile(file)
    .then(unpack)
    .catch((error: NodeJS.ErrnoException) => {
      throw new FileError(file, undefined, READ_PROBLEMS[error.code ?? ''] ?? messageOf(error));
    });
  const encoding = detectEncoding(bytes);
  try {
    if (encoding !== undefined) return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch (error) {
    if (!(error instanceof TypeError)) throw new FileError(file, undefined, `It is too large (${messageOf(error)}).`);
  }
  // A legacy code page cannot be told from the others, and a wrong guess would corrupt data silently.
  const line = encoding === 'utf-8' ? firstLineNotUtf8(bytes) : undefined;
  throw new FileError(file, line, 'This is not UTF-8 or UTF-16 text. Save the file as UTF-8.');
}

/** JSON starts with an ASCII character, so without a mark the zero byte gives UTF-16 away. Two of them mean UTF-32. */
function detectEncoding([first, second, third, fourth]: Buffer): string | undefined {
  if ((first === 0 && second === 0) || (third === 0 && fourth === 0)) return undefined;
  if ((first === 0xff && second === 0xfe) || second === 0) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || first === 0) return 'utf-16be';
  return 'utf-8';
}

function firstLineNotUtf8(bytes: Buffer): number {
  const lines = bytes.toString('latin1').split(/\r\n?|\n/);
  return lines.findIndex((line) => !isUtf8(Buffer.from(line, 'latin1'))) + 1;
}
