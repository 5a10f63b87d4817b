import { resolve } from 'node:path';
import type { RtdbServer } from '../rtdb/server.js';
import { UsageError } from './arguments.js';
import { type DataFiles, findDataFiles } from './data-files.js';
import { checkExportFile, rescue, writeExportFile } from './export-file.js';
import type { Imported } from './import-data.js';
import type { MainDatabase } from './namespaces.js';
import { messageOf, report } from './report.js';
import { displayName } from './text-file.js';

interface ExportRequest {
  readonly path: string;
  readonly main: MainDatabase;
  readonly imported: Imported | undefined;
  /** The project's own files, which data must never replace. */
  readonly configFiles: readonly string[];
}

/** Checks that the export can be written, notes the data as it is now, and gives the function that exports it later. */
export async function prepareExport(
  server: RtdbServer,
  { path, main, imported, configFiles }: ExportRequest,
): Promise<() => Promise<void>> {
  if (configFiles.includes(resolve(path)))
    throw new UsageError(`--export-on-exit would overwrite ${displayName(path)} with data. Name another file.`);
  const target = await findDataFiles(path);
  await checkExportFile(target.mainFile ?? target.fileOf(main.names[0]));
  const ownFiles = imported?.ownFiles ?? new Map<string, string>();
  const untouchable = [...configFiles, ...(imported?.foreignFiles ?? [])];
  const textOf = (namespace: string): string => JSON.stringify(server.exportData(namespace));
  const initial = new Map(server.namespaces().map((namespace) => [namespace, textOf(namespace)]));

  async function save(file: string, namespace: string): Promise<void> {
    const data = server.exportData(namespace);
    if (untouchable.includes(resolve(file))) throw await rescue(file, data, 'the file holds something else');
    await writeExportFile(file, data);
    report(`Exported ${namespace} to ${displayName(file)}.`);
  }

  return async () => {
    const namespaces = [...new Set([...main.names, ...server.namespaces()])];
    const changed = namespaces.filter((namespace) => textOf(namespace) !== (initial.get(namespace) ?? 'null'));
    const wasEmpty = (namespace: string): boolean => (initial.get(namespace) ?? 'null') === 'null';
    const plan = planExport(target, main, { namespaces, changed, ownFiles, wasEmpty });

    const failures: string[] = [];
    const note = (error: unknown): void => void failures.push(messageOf(error));
    for (const [file, namespace] of plan) await save(file, namespace).catch(note);
    if (target.missingMetadata)
      await writeExportFile(target.missingMetadata.file, target.missingMetadata.content).catch(note);
    for (const [namespace, file] of target.found) {
      if (plan.has(file) || ownFiles.has(namespace) || untouchable.includes(resolve(file))) continue;
      report(`${displayName(file)} is not from this run. It is left as it is, and an import will load it too.`);
    }
    if (failures.length > 0) throw new Error(failures.join('\n'));
  };
}

interface Run {
  readonly namespaces: readonly string[];
  readonly changed: readonly string[];
  readonly ownFiles: Imported['ownFiles'];
  readonly wasEmpty: (namespace: string) => boolean;
}

/** The files to write, each with its namespace. */
function planExport(target: DataFiles, { names, others }: MainDatabase, run: Run): Map<string, string> {
  const { namespaces, changed, ownFiles, wasEmpty } = run;
  const isSavedThere = (name: string): boolean => ownFiles.get(name) === resolve(target.fileOf(name));
  const unsaved = namespaces.filter((name) => changed.includes(name) || (ownFiles.has(name) && !isSavedThere(name)));
  // The main file is loaded under each name of the main database, so it gets the one that the app used.
  const sharers = names.filter((name) => !isSavedThere(name));
  const used = sharers.find((name) => unsaved.includes(name));
  // An unlisted namespace may be what the app calls its database, but must never take the place of imported data.
  const unlisted = changed.find((name) => !names.includes(name) && !others.includes(name) && !ownFiles.has(name));
  const main = used ?? (names.every(wasEmpty) ? unlisted : undefined) ?? sharers[0];

  const plan = new Map<string, string>();
  if (main !== undefined && (target.mainFile !== undefined || main === used || !wasEmpty(main)))
    plan.set(target.mainFile ?? target.fileOf(main), main);
  // A file of its own is the only way back into any other namespace, and on import it wins over the main file.
  for (const name of unsaved) if (name !== used || target.found.has(name)) plan.set(target.fileOf(name), name);
  return plan;
}
