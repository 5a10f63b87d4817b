import { resolve } from 'node:path';
import type { RtdbServer } from '../rtdb/server.js';
import { TreeNode } from '../rtdb/tree/tree-node.js';
import { messageOf } from '../show.js';
import { UsageError } from './arguments.js';
import { type DataFiles, findDataFiles } from './data-files.js';
import { checkExportFile, rescue, writeExportFile } from './export-file.js';
import { holdsData, type Imported } from './import-data.js';
import { isListed, type MainDatabase } from './namespaces.js';
import { report } from './report.js';
import { displayName } from './text-file.js';

interface ExportRequest {
  readonly path: string;
  readonly main: MainDatabase;
  readonly imported: Imported | undefined;
  /** The project's own files, which data must never replace. */
  readonly configFiles: readonly string[];
}

/** What one run did with a namespace. */
interface History {
  readonly name: string;
  /** Where it was loaded from. `target` is a file of its own that is part of this very export. */
  readonly source: 'nowhere' | 'main file' | 'own file' | 'target';
  readonly wasEmpty: boolean;
  readonly changed: boolean;
}

/** Checks that the export can be written, notes the data as it is now, and gives the function that exports it later. */
export async function prepareExport(server: RtdbServer, request: ExportRequest): Promise<() => Promise<void>> {
  const { path, main, imported, configFiles } = request;
  if (configFiles.includes(resolve(path)))
    throw new UsageError(`--export-on-exit would overwrite ${displayName(path)} with data. Name another file.`);
  const target = await findDataFiles(path);
  await checkExportFile(target.mainFile ?? target.fileOf(main.names[0]));
  const initial = new Map(server.namespaces().map((name) => [name, server.rootOf(name)]));

  function historyOf(name: string): History {
    const before = initial.get(name) ?? TreeNode.EMPTY;
    const file = imported?.files.get(name);
    const own = file === resolve(target.fileOf(name)) ? 'target' : 'own file';
    const source = file === undefined ? 'nowhere' : file === imported?.mainFile ? 'main file' : own;
    return { name, source, wasEmpty: !before.exists(), changed: !server.rootOf(name).equals(before) };
  }

  return () => {
    const histories = [...new Set([...main.names, ...server.namespaces()])].map(historyOf);
    return carryOut(server, planExport(target, main, histories), target, request);
  };
}

/** The files to write, each with its namespace. */
function planExport(target: DataFiles, main: MainDatabase, histories: readonly History[]): Map<string, string> {
  const { mainFile } = target;
  const forMainFile = mainFile === undefined ? undefined : chooseForMainFile(main, histories);

  function needsOwnFile({ name, source, wasEmpty, changed }: History): boolean {
    if (source === 'target') return changed;
    const isMain = main.names.includes(name);
    // On import a file of its own wins over the main file, so an older one must not stay as it is.
    if (isMain && target.found.has(name)) return true;
    if (isMain && name === forMainFile) return false;
    return changed || source === 'own file' || (mainFile === undefined && !wasEmpty);
  }
  const own = histories.filter(needsOwnFile).map(({ name }) => [target.fileOf(name), name] as const);
  return new Map(mainFile === undefined || forMainFile === undefined ? own : [[mainFile, forMainFile], ...own]);
}

/** The main file is loaded under each name of the main database, so it gets the one that the app used. */
function chooseForMainFile(main: MainDatabase, histories: readonly History[]): string | undefined {
  const mains = histories.filter(({ name }) => main.names.includes(name));
  const sharers = mains.filter(({ source }) => source === 'main file');
  const candidates = sharers.length > 0 ? sharers : mains.filter(({ source }) => source !== 'target');
  const used = candidates.find(({ changed }) => changed) ?? candidates.find(({ wasEmpty }) => !wasEmpty);
  // An unlisted namespace may be what the app calls its database, but must never take the place of imported data.
  const unlisted = histories.find(
    ({ name, source, changed }) => changed && source === 'nowhere' && !isListed(name, main),
  );
  return (used ?? (mains.every(({ wasEmpty }) => wasEmpty) ? unlisted : undefined) ?? candidates[0])?.name;
}

async function carryOut(
  server: RtdbServer,
  plan: ReadonlyMap<string, string>,
  { found, missingMetadata }: DataFiles,
  { main, imported, configFiles }: ExportRequest,
): Promise<void> {
  const foreign = new Set<string>();
  for (const [name, file] of found) {
    if (imported?.files.get(name) === resolve(file)) continue;
    const isKnown = configFiles.includes(resolve(file)) || resolve(file) === imported?.mainFile;
    if (isKnown || !(isListed(name, main) || (await holdsData(file)))) foreign.add(file);
    else if (!plan.has(file))
      report(`${displayName(file)} is not from this run. It is left as it is, and an import will load it too.`);
  }

  async function save(file: string, name: string): Promise<void> {
    const data = server.exportData(name);
    if (foreign.has(file)) throw await rescue(file, data, 'the file holds something else');
    await writeExportFile(file, data);
    report(`Exported ${name} to ${displayName(file)}.`);
  }
  const failures: string[] = [];
  const note = (error: unknown): void => void failures.push(messageOf(error));
  for (const [file, name] of plan) await save(file, name).catch(note);
  if (missingMetadata) await writeExportFile(missingMetadata.file, missingMetadata.content).catch(note);
  if (failures.length > 0) throw new Error(failures.join('\n'));
}
