import { promisify } from 'node:util';
import { gunzip } from 'node:zlib';
import { MEBIBYTE } from '../rtdb/limits.js';
import { messageOf } from '../show.js';

/** A small file can unpack to any size, and all of it is held in memory. */
const MAX_UNPACKED_MIB = 256;

/** The formats that are not read, each with where its signature lies and what that is, in hexadecimal. */
const OTHER_FORMATS = [
  ['zip', 0, '504b0304'],
  ['bzip2', 0, '425a68'],
  ['xz', 0, 'fd377a585a00'],
  ['Zstandard', 0, '28b52ffd'],
  ['7z', 0, '377abcaf271c'],
  ['tar', 257, '757374617200'],
  ['tar', 257, '7573746172202000'],
] as const;

/** Unpacks gzip, the format of Firebase's daily backups, whatever the file is called. Plain content passes through. */
export async function unpack(content: Buffer): Promise<Buffer> {
  const bytes = hasSignature(content, 0, '1f8b') ? await unpackGzip(content) : content;
  const [format] = OTHER_FORMATS.find(([, offset, signature]) => hasSignature(bytes, offset, signature)) ?? [];
  if (format) throw new Error(`This is a ${format} archive. Unpack it, and name the JSON file, which may be gzipped.`);
  return bytes;
}

function hasSignature(bytes: Buffer, offset: number, hex: string): boolean {
  return bytes.toString('hex', offset, offset + hex.length / 2) === hex;
}

async function unpackGzip(content: Buffer): Promise<Buffer> {
  try {
    return await promisify(gunzip)(content, { maxOutputLength: MAX_UNPACKED_MIB * MEBIBYTE });
  } catch (cause) {
    const problem =
      (cause as NodeJS.ErrnoException).code === 'ERR_BUFFER_TOO_LARGE'
        ? `It unpacks to more than ${MAX_UNPACKED_MIB} MiB, which is the limit. Use a part of the data.`
        : `This gzip file is damaged or incomplete (${messageOf(cause)}). Download it again.`;
    throw new Error(problem, { cause });
  }
}
