import { extname } from 'node:path';
import type { RtdbServer } from '../rtdb/server.js';
import { writeExportFile } from './export-file.js';
import type { MainDatabase } from './namespaces.js';
import { messageOf, report } from './report.js';
import { displayName } from './text-file.js';

/**
 * Notes the data as it is now, and gives the function that exports it later. The file gets the namespace that the app
 * used. A console export holds one database, so any other namespace with data of its own gets a file beside it.
 */
export function prepareExport(server: RtdbServer, { names, others }: MainDatabase, file: string): () => Promise<void> {
  const initial = JSON.stringify(server.exportData(names[0]));
  const isUsed = (namespace: string): boolean =>
    JSON.stringify(server.exportData(namespace)) !== (names.includes(namespace) ? initial : 'null');
  // An unlisted namespace may be what the app calls its database, but must never take the place of imported data.
  const canBeMain = (namespace: string): boolean =>
    names.includes(namespace) || (initial === 'null' && !others.includes(namespace));

  return async () => {
    const used = [...new Set([...names, ...server.namespaces()])].filter(isUsed);
    const main = used.find(canBeMain) ?? names[0];
    const failures: string[] = [];
    for (const namespace of new Set([main, ...used])) {
      const target = namespace === main ? file : beside(file, namespace);
      try {
        await writeExportFile(target, server.exportData(namespace));
        report(`Exported ${namespace} to ${displayName(target)}.`);
      } catch (error) {
        failures.push(messageOf(error));
      }
    }
    if (failures.length > 0) throw new Error(failures.join('\n'));
  };
}

function beside(file: string, namespace: string): string {
  const ending = /\.json\.gz$/i.exec(file)?.[0] ?? extname(file);
  return `${file.slice(0, file.length - ending.length)}.${encodeURIComponent(namespace)}${ending}`;
}
