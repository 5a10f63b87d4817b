import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import type { RtdbServer } from '../rtdb/server.js';
import { findDataFiles } from './data-files.js';
import { JsonFile } from './json-file.js';
import { type MainDatabase, projectOf } from './namespaces.js';
import { messageOf, report } from './report.js';
import { displayName, FileError } from './text-file.js';

export interface Imported {
  /** The namespaces that had a file of their own, with its full path. */
  readonly ownFiles: ReadonlyMap<string, string>;
  /** The full paths of files that are named like a part of the export, but are something else. */
  readonly foreignFiles: readonly string[];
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
  const isMissing = !existsSync(path);
  if (isMissing && (exportPath === undefined || resolve(exportPath) !== resolve(path)))
    throw new FileError(path, undefined, 'There is no such file or folder.');

  const ownFiles = new Map<string, string>();
  const foreignFiles: string[] = [];
  for (const [namespace, file] of found) {
    if (configFiles.includes(resolve(file))) continue;
    try {
      await load(server, [namespace], file);
      ownFiles.set(namespace, resolve(file));
    } catch (error) {
      // Only its name ties a file such as data.schema.json to data.json.
      if (mainFile === undefined || [...main.names, ...main.others].includes(namespace)) throw error;
      report(`${messageOf(error)} It is not imported as the namespace "${namespace}", and is left as it is.`);
      foreignFiles.push(resolve(file));
    }
  }
  for (const file of strays) report(`${displayName(file)} is not imported: its name is not <namespace>.json.`);

  const waiting = main.names.filter((name) => !ownFiles.has(name));
  if (isMissing) report(`${displayName(path)} does not exist yet, so the database starts empty.`);
  else if (mainFile === undefined) reportOnFolder(path, [...ownFiles.keys()], main);
  else if (waiting.length > 0) await load(server, waiting, mainFile);
  else report(`${displayName(mainFile)} is not imported: a file beside it holds ${main.names[0]}.`);
  return { ownFiles, foreignFiles };
}

function reportOnFolder(folder: string, namespaces: readonly string[], { names, others }: MainDatabase): void {
  const first = namespaces.find((name) => projectOf(name) !== name) ?? namespaces[0];
  if (first === undefined) return report(`${displayName(folder)} holds no Realtime Database, so that starts empty.`);
  if (namespaces.some((name) => names.includes(name) || others.includes(name))) return;
  report(
    `${displayName(folder)} has no data for ${names[0]}. For that of ${first}, use --project ${projectOf(first)}.`,
  );
}

async function load(server: RtdbServer, namespaces: readonly string[], name: string): Promise<void> {
  const file = await JsonFile.read(name);
  try {
    for (const namespace of namespaces) server.setData(namespace, file.value);
  } catch (error) {
    throw locate(file, messageOf(error));
  }
  report(`Imported ${displayName(name)} into ${namespaces.join(' and ')}.`);
}

/** The server words a refusal as Firebase does, with the path and often the key. From those we find the line. */
function locate(file: JsonFile, message: string): FileError {
  const [, path, key] = /^Invalid data at (.*?); (?:couldn't parse key ("(?:[^"\\]|\\.)*"))?/s.exec(message) ?? [];
  if (path === undefined) return new FileError(file.name, undefined, message);
  const keys = path.split('/').filter(Boolean);
  return file.errorAt(key === undefined ? keys : [...keys, JSON.parse(key) as string], message);
}
