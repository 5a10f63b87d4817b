import { existsSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import type { Denial } from '../rtdb/store/denials.js';
import { OPEN_RULES } from '../rtdb/store/namespaces.js';
import { createRtdbServer, HOST, type RtdbServer } from '../rtdb/server.js';
import { messageOf } from '../show.js';
import type { EmulatorArguments } from './arguments.js';
import { prepareExport } from './export-data.js';
import { importData } from './import-data.js';
import { mainDatabase, projectOf, type MainDatabase } from './namespaces.js';
import { readProject, type DatabaseEntry, type Project } from './project.js';
import { report } from './report.js';
import { readRulesFile, watchRulesFile } from './rules-file.js';
import type { Service } from './service.js';
import { displayName } from './text-file.js';

/** The port of Google's emulator, which browser apps tend to have written in. */
const USUAL_PORT = 9000;
const LOOPBACK_NAMES = ['127.0.0.1', 'localhost'];
const STRAY_POLL_MS = 200;

/** Starts the embedded server as firebase.json and the command line describe it. */
export async function startFirebaseService(request: EmulatorArguments): Promise<Service> {
  const { importPath, exportPath } = request;
  const project = await readProject('.', request.project);
  const main = mainDatabase(project);
  const rules = await Promise.all(
    project.databases.map(async ({ rulesFile }) => rulesFile && readRulesFile(rulesFile)),
  );
  const configFiles = [project.configFile, ...project.databases.map((entry) => entry.rulesFile)].filter(
    (file) => file !== undefined,
  );

  const server = createRtdbServer({ defaultNamespace: main.names[0], onDenied: reportDenial });
  const running = new AbortController();
  function stop(): Promise<void> {
    running.abort();
    return server.stop();
  }

  try {
    for (const [index, entry] of project.databases.entries()) {
      serveRules(server, entry, entry === main.entry, rules[index], running.signal);
    }
    if (!main.entry?.rulesFile) report('No firebase.json names a rules file, so anyone may read and write.');
    const imported = importPath
      ? await importData(server, { path: importPath, exportPath, main, configFiles })
      : undefined;
    const exportData = exportPath
      ? await prepareExport(server, { path: exportPath, main, imported, configFiles })
      : undefined;
    if (importPath && existsSync(importPath)) void warnOfStrayNamespace(server, main, running.signal);
    // Last, so that a client that is waiting to reconnect meets neither open rules nor an empty database.
    const host = `${HOST}:${await listen(server, request.port, project)}`;
    report(`See the data, the requests and the rules at http://${host}/.inspect/`);
    return {
      variables: { FIREBASE_DATABASE_EMULATOR_HOST: host },
      extraVariables: projectVariables(project, `http://${host}?ns=${main.names[0]}`),
      // Stopping first lets the clients' onDisconnect writes into the export.
      save: () => stop().then(exportData),
      stop,
    };
  } catch (error) {
    await stop();
    throw error;
  }
}

async function listen(server: RtdbServer, asked: number | undefined, project: Project): Promise<number> {
  const { host, configFile = '' } = project;
  if (host !== undefined && !LOOPBACK_NAMES.includes(host)) {
    report(`The host "${host}" in firebase.json is not used: the emulator listens on ${HOST} only.`);
  }
  const port = asked ?? project.port;
  try {
    return await server.listen(port ?? USUAL_PORT);
  } catch (error) {
    if (port !== undefined) {
      const origin = asked === undefined ? `"emulators.database.port" in ${displayName(configFile)}` : 'from --port';
      throw new Error(`${messageOf(error)} The port is ${origin}.`, { cause: error });
    }
    report(`Port ${USUAL_PORT} is in use, so the Firebase emulator takes a free one.`);
    return server.listen(0);
  }
}

/** The main database's rules also guard every namespace that firebase.json does not list, whatever the app calls it. */
function serveRules(
  server: RtdbServer,
  { instances, rulesFile }: DatabaseEntry,
  isMain: boolean,
  loaded: string | undefined,
  signal: AbortSignal,
): void {
  function apply(source: string | object): void {
    for (const instance of instances) server.setRules(instance, source);
    if (isMain) server.setDefaultRules(source);
  }
  apply(loaded ?? OPEN_RULES);
  if (rulesFile !== undefined && loaded !== undefined) void watchRulesFile(rulesFile, loaded, apply, signal);
}

/** An app that opens another namespace sees none of the imported data, and nothing else would tell the user why. */
async function warnOfStrayNamespace(
  server: RtdbServer,
  { names, others }: MainDatabase,
  signal: AbortSignal,
): Promise<void> {
  const expected = [...names, ...others, ...server.namespaces()];
  for (let running = true; running;) {
    running = await delay(STRAY_POLL_MS, true, { signal }).catch(() => false);
    const stray = server.namespaces().find((name) => !expected.includes(name));
    if (stray === undefined) continue;
    report(`A client opened "${stray}", which lacks the imported data. For that, use --project ${projectOf(stray)}.`);
    return;
  }
}

/** With these, `initializeApp()` and `initializeTestEnvironment({})` find the main database unaided. */
function projectVariables({ id }: Project, databaseURL: string): Record<string, string> {
  const config = process.env.FIREBASE_CONFIG || JSON.stringify({ projectId: id, databaseURL });
  return { GCLOUD_PROJECT: id, FIREBASE_CONFIG: config };
}

function reportDenial({ operation, path, namespace, reason }: Denial): void {
  report(`Denied a ${operation} of ${path} in ${namespace}. ${reason}`);
}
