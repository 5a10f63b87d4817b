import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import type { RtdbServer } from '../rtdb/server.js';
import { parseValue } from '../rtdb/tree/parse-value.js';
import { splitPath } from '../rtdb/tree/path.js';
import { TreeNode } from '../rtdb/tree/tree-node.js';
import { messageOf } from '../show.js';
import { findDataFiles } from './data-files.js';
import { JsonFile } from './json-file.js';
import { isListed, type MainDatabase, projectOf } from './namespaces.js';
import { report } from './report.js';
import { displayName, FileError } from './text-file.js';

export interface Imported {
  /** The full path that each namespace was loaded from. */
  readonly files: ReadonlyMap<string, string>;
  readonly mainFile: string | undefined;
}

interface ImportRequest {
  readonly path: string;
  readonly exportPath: string | undefined;
  readonly main: MainDatabase;
  /** The project's own files. `database.rules.json` is no part of an export to `database.json`. */
  readonly configFiles: readonly string[];
}

/** Loads what `--import` names. On the first run that may be missing, if it is also what to export to. */
export async function importData(
  server: RtdbServer,
  { path, exportPath, main, configFiles }: ImportRequest,
): Promise<Imported> {
  const { mainFile, found, strays } = await findDataFiles(path);
  const output = exportPath && resolve(exportPath);
  const isMissing = !existsSync(path);
  if (isMissing && output !== resolve(path)) throw new FileError(path, undefined, 'There is no such file or folder.');

  const files = new Map<string, string>();
  async function load(namespaces: readonly string[], file: string): Promise<void> {
    setData(server, namespaces, await JsonFile.read(file));
    for (const namespace of namespaces) files.set(namespace, resolve(file));
    report(`Imported ${displayName(file)} into ${namespaces.join(' and ')}.`);
  }

  for (const [namespace, file] of found) {
    if (configFiles.includes(resolve(file)) || (mainFile !== undefined && resolve(file) === output)) continue;
    await load([namespace], file).catch((error: unknown) => {
      // Only its name ties a file such as data.schema.json to data.json.
      if (mainFile === undefined || isListed(namespace, main)) throw error;
      report(`${messageOf(error)} It is not imported as the namespace "${namespace}", and is left as it is.`);
    });
  }
  for (const file of strays) report(`${displayName(file)} is not imported: its name is not <namespace>.json.`);

  const waiting = main.names.filter((name) => !files.has(name));
  if (isMissing)
    report(`${displayName(path)} does not exist yet, so ${files.size > 0 ? 'all else' : 'the database'} starts empty.`);
  else if (mainFile === undefined) reportOnFolder(path, [...files.keys()], main);
  else if (waiting.length > 0) await load(waiting, mainFile);
  else report(`${displayName(mainFile)} is not imported: a file beside it holds ${main.names[0]}.`);
  return { files, mainFile: mainFile && resolve(mainFile) };
}

/** Whether a file could be imported. */
export function holdsData(file: string): Promise<boolean> {
  const parsed = JsonFile.read(file).then(({ value }) => parseValue(value, [], TreeNode.EMPTY, 0));
  return parsed.then(
    () => true,
    () => false,
  );
}

function reportOnFolder(folder: string, namespaces: readonly string[], main: MainDatabase): void {
  const first = namespaces.find((name) => projectOf(name) !== name) ?? namespaces[0];
  if (first === undefined) return report(`${displayName(folder)} holds no Realtime Database, so that starts empty.`);
  if (namespaces.some((name) => isListed(name, main))) return;
  report(
    `${displayName(folder)} has no data for ${main.names[0]}. For that of ${first}, use --project ${projectOf(first)}.`,
  );
}

function setData(server: RtdbServer, namespaces: readonly string[], file: JsonFile): void {
  try {
    for (const namespace of namespaces) server.setData(namespace, file.value);
  } catch (error) {
    throw locate(file, messageOf(error));
  }
}

/** The server words a refusal as Firebase does, with the path and often the key. From those we find the line. */
function locate(file: JsonFile, message: string): FileError {
  const [, path, key] = /^Invalid data at (.*?); (?:couldn't parse key ("(?:[^"\\]|\\.)*"))?/s.exec(message) ?? [];
  if (path === undefined) return new FileError(file.name, undefined, message);
  const keys = splitPath(path);
  return file.errorAt(key === undefined ? keys : [...keys, JSON.parse(key) as string], message);
}
