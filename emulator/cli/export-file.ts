import { randomUUID } from 'node:crypto';
import { mkdir, mkdtemp, open, realpath, rename, rm, stat, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { messageOf } from '../show.js';
import { FileError } from './text-file.js';

/** Finds out now, rather than after a day's work, whether the export can be written. */
export async function checkExportFile(file: string): Promise<void> {
  const existing = await stat(file).catch(() => undefined);
  if (existing && !existing.isFile()) {
    throw new FileError(file, undefined, '--export-on-exit takes the name of a regular file, such as data.json.');
  }
  try {
    await mkdir(dirname(file), { recursive: true });
    const probe = temporaryName(await followLink(file));
    await writeFile(probe, '', { flag: 'wx' });
    await rm(probe);
  } catch (error) {
    throw new FileError(file, undefined, `The export cannot be written here (${messageOf(error)}).`);
  }
}

/** Replaces the file in one step. If that fails, the data goes to the temporary folder, and the error says where. */
export async function writeExportFile(file: string, data: unknown): Promise<void> {
  try {
    await mkdir(dirname(file), { recursive: true });
    await replace(await followLink(file), contentOf(file, data));
  } catch (error) {
    throw await rescue(file, data, messageOf(error));
  }
}

/** Puts data that cannot go to its file in the temporary folder, and gives the error that says so. */
export async function rescue(file: string, data: unknown, cause: string): Promise<FileError> {
  const outcome = await writeRescue(basename(file), contentOf(file, data)).then(
    (path) => `The data is in ${path} instead.`,
    (second) => `Nor could a temporary copy (${messageOf(second)}).`,
  );
  return new FileError(file, undefined, `The export could not be written (${cause}). ${outcome}`);
}

function contentOf(file: string, data: unknown): string | Buffer {
  return /\.gz$/i.test(file) ? gzipSync(JSON.stringify(data)) : `${JSON.stringify(data, null, 2)}\n`;
}

async function replace(file: string, content: string | Buffer): Promise<void> {
  const temporary = temporaryName(file);
  const existing = await stat(file).catch(() => undefined);
  const handle = await open(temporary, 'wx', existing?.mode);
  try {
    await handle.writeFile(content);
    await handle.sync();
    await handle.close();
    await rename(temporary, file);
  } finally {
    await handle.close();
    await rm(temporary, { force: true });
  }
}

async function writeRescue(name: string, content: string | Buffer): Promise<string> {
  const file = join(await mkdtemp(join(tmpdir(), 'liverepo-export-')), name);
  await writeFile(file, content);
  return file;
}

function followLink(file: string): Promise<string> {
  return realpath(file).catch(() => file);
}

function temporaryName(file: string): string {
  return join(dirname(file), `.liverepo-${randomUUID()}.tmp`);
}
