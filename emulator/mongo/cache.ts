import { mkdir, rename, rm } from 'node:fs/promises';
import { homedir } from 'node:os';
import { dirname, isAbsolute, join } from 'node:path';
import { withFetchLock } from './fetch-lock.js';
import { probeMongod, type Mongod } from './probe-mongod.js';
import { makeScratchFolder } from './scratch-folder.js';

interface CacheEntry {
  /** A file or a folder, from {@link inCache}. */
  readonly path: string;
  /** The `mongod` that it is, or holds. */
  readonly binary: string;
  /** What the user is told is being fetched. */
  readonly title: string;
  /** Makes the entry somewhere in an empty folder, and gives its path. */
  fetch(scratch: string): Promise<string>;
}

/** A path in this user's cache. */
export function inCache(name: string): string {
  const configured = process.env.XDG_CACHE_HOME;
  return join(configured && isAbsolute(configured) ? configured : join(homedir(), '.cache'), 'liverepo', name);
}

/** Fetches an entry, unless another process does so first. */
export async function fillCache(entry: CacheEntry): Promise<Mongod> {
  await mkdir(dirname(entry.path), { recursive: true, mode: 0o700 });
  return withFetchLock(`${entry.path}.lock`, async () => {
    if (!(await works(entry))) await install(entry);
    return probeMongod(entry.binary);
  });
}

async function install(entry: CacheEntry): Promise<void> {
  console.error(`liverepo: fetching ${entry.title} into ${dirname(entry.path)}`);
  // Beside the entry, so that the rename is atomic and nobody ever runs half of one.
  const scratch = await makeScratchFolder(`${entry.path}.fetch-`);
  try {
    const fetched = await entry.fetch(scratch.path);
    // A slow fetch loses the lock, and the process that took it over may be running its own copy by now.
    if (await works(entry)) return;
    await rm(entry.path, { recursive: true, force: true });
    await rename(fetched, entry.path);
  } finally {
    await scratch.remove();
  }
}

function works({ binary }: CacheEntry): Promise<boolean> {
  return probeMongod(binary).then(
    () => true,
    () => false,
  );
}
