import { existsSync, readdirSync, statSync } from 'node:fs';
import { basename, dirname, extname, join, resolve } from 'node:path';
import { isDatabaseName } from '../rtdb/store/namespaces.js';
import { JsonFile } from './json-file.js';
import { FileError } from './text-file.js';

const METADATA_FILE = 'firebase-export-metadata.json';
const USUAL_DATA_FOLDER = 'database_export';

/**
 * Where the databases of one export lie. Import and export both ask here, so that one reads whatever the other wrote.
 *
 * - `data.json` holds the main database, and `data.<namespace>.json` beside it any other.
 * - A folder from `firebase emulators:export` has a `database_export/<namespace>.json` for each.
 */
export interface DataFiles {
  /** The file of the main database, under whichever name the app opens it. A folder has none. */
  readonly mainFile: string | undefined;
  /** The files that there are now for single namespaces. */
  readonly found: ReadonlyMap<string, string>;
  /** What lies among a folder's data files, but is named after no namespace. */
  readonly strays: readonly string[];
  /** What to write, so that Google's tools find the databases in a folder that has none yet. */
  readonly missingMetadata?: { readonly file: string; readonly content: object };
  fileOf(namespace: string): string;
}

export async function findDataFiles(path: string): Promise<DataFiles> {
  return /[/\\]$/.test(path) || isFolder(path) ? inFolder(path) : besideFile(path);
}

function besideFile(file: string): DataFiles {
  const ending = /\.json\.gz$/i.exec(file)?.[0] ?? extname(file);
  const prefix = `${file.slice(0, file.length - ending.length)}.`;
  const fileOf = (namespace: string): string => `${prefix}${namespace}${ending}`;
  const names = namespacesIn(dirname(file), basename(prefix), ending);
  return { mainFile: file, found: new Map(names.map((name) => [name, fileOf(name)])), strays: [], fileOf };
}

async function inFolder(folder: string): Promise<DataFiles> {
  if (existsSync(resolve(folder)) && !isFolder(folder))
    throw new FileError(folder, undefined, 'This is a file. Name it without the slash.');
  const { dataFolder, missingMetadata } = await readMetadata(folder);
  const fileOf = (namespace: string): string => join(dataFolder, `${namespace}.json`);
  const found = new Map(namespacesIn(dataFolder, '', '.json').map((name) => [name, fileOf(name)]));
  const known = new Set(found.values());
  const strays = namesIn(dataFolder)
    .map((name) => join(dataFolder, name))
    .filter((file) => !known.has(file));
  return { mainFile: undefined, found, strays, missingMetadata, fileOf };
}

async function readMetadata(folder: string): Promise<Pick<DataFiles, 'missingMetadata'> & { dataFolder: string }> {
  if (basename(resolve(folder)) === USUAL_DATA_FOLDER) return { dataFolder: folder };
  const file = join(folder, METADATA_FILE);
  const metadata = await JsonFile.readIfPresent(file);
  const path = metadata?.getString(['database', 'path']);
  if (path !== undefined) return { dataFolder: resolve(folder, path.replaceAll('\\', '/')) };

  const dataFolder = join(folder, USUAL_DATA_FOLDER);
  if (!metadata && !isFolder(dataFolder) && namesIn(folder).length > 0) {
    const fix = 'Name a JSON file, or the folder that `firebase emulators:export` wrote.';
    throw new FileError(folder, undefined, `This folder has no ${METADATA_FILE}. ${fix}`);
  }
  const database = { version: 'liverepo', path: USUAL_DATA_FOLDER };
  const content = { version: 'liverepo', ...(metadata?.value as object | undefined), database };
  return { dataFolder, missingMetadata: { file, content } };
}

function namespacesIn(folder: string, prefix: string, ending: string): string[] {
  return namesIn(folder, prefix)
    .filter((name) => name.endsWith(ending) && !isFolder(join(folder, name)))
    .map((name) => name.slice(prefix.length, name.length - ending.length))
    .filter(isDatabaseName);
}

/** Hidden files, such as `.DS_Store` and `.gitkeep`, count only if the prefix asks for them. */
function namesIn(folder: string, prefix = ''): string[] {
  const names = isFolder(folder) ? readdirSync(folder).sort() : [];
  return names.filter((name) => (prefix ? name.startsWith(prefix) : !name.startsWith('.')));
}

function isFolder(path: string): boolean {
  return existsSync(path) && statSync(path).isDirectory();
}
