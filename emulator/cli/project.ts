import { existsSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { isDatabaseName } from '../rtdb/store/namespaces.js';
import { UsageError } from './arguments.js';
import { JsonFile, type JsonPath } from './json-file.js';

export interface DatabaseEntry {
  /** The namespaces that the entry names. The plain form of `database` names none, and covers all. */
  readonly instances: readonly string[];
  readonly rulesFile: string | undefined;
}

/** What firebase.json and .firebaserc say about the Realtime Database. */
export interface Project {
  readonly id: string;
  readonly configFile: string | undefined;
  readonly port: number | undefined;
  readonly host: string | undefined;
  readonly databases: readonly DatabaseEntry[];
}

/** Google's tools treat a `demo-` project as one that exists nowhere but in emulators. */
const DEFAULT_PROJECT = 'demo-liverepo';
const PROJECT_ID_RULE = 'a project id of lower-case letters, digits and hyphens';

/** Reads the nearest firebase.json at or above `folder`, as Google's CLI does, and the .firebaserc beside it. */
export async function readProject(folder: string, requested: string | undefined): Promise<Project> {
  const root = findRoot(resolve(folder)) ?? resolve(folder);
  const config = await JsonFile.readIfPresent(join(root, 'firebase.json'));
  const rc = await JsonFile.readIfPresent(join(root, '.firebaserc'));
  const id = chooseId(rc, requested);
  return {
    id,
    configFile: config?.name,
    port: config && readPort(config),
    host: config?.getString(['emulators', 'database', 'host']),
    databases: config ? readDatabases(config, rc, id) : [],
  };
}

function findRoot(folder: string): string | undefined {
  if (existsSync(join(folder, 'firebase.json'))) return folder;
  return dirname(folder) === folder ? undefined : findRoot(dirname(folder));
}

function chooseId(rc: JsonFile | undefined, requested: string | undefined): string {
  const [soleAlias, another] = Object.keys(rc?.get(['projects']) ?? {});
  const path = ['projects', requested ?? (another === undefined ? soleAlias : undefined) ?? 'default'];
  const aliased = rc?.getString(path);
  if (rc && aliased !== undefined && !isDatabaseName(aliased)) throw rc.mustBe(path, PROJECT_ID_RULE);

  const { GCLOUD_PROJECT, GOOGLE_CLOUD_PROJECT } = process.env;
  const id = aliased ?? requested ?? (GCLOUD_PROJECT || GOOGLE_CLOUD_PROJECT || DEFAULT_PROJECT);
  if (!isDatabaseName(id)) throw new UsageError(`"${id}" is not ${PROJECT_ID_RULE}. Give one with --project.`);
  return id;
}

function readPort(config: JsonFile): number | undefined {
  const path = ['emulators', 'database', 'port'];
  const value = config.get(path);
  if (value === undefined) return undefined;
  const port = typeof value === 'string' && /^\d+$/.test(value) ? Number(value) : value;
  if (typeof port === 'number' && Number.isInteger(port) && port >= 0 && port <= 65_535) return port;
  throw config.mustBe(path, 'a whole number from 0 to 65535');
}

function readDatabases(config: JsonFile, rc: JsonFile | undefined, id: string): DatabaseEntry[] {
  const database = config.get(['database']);
  if (database === undefined) return [];
  const paths = Array.isArray(database) ? database.map((_, index) => ['database', index]) : [['database']];
  const claimed = new Set<string>();
  return paths.map((path) => {
    const instances = readInstances(config, path, rc, id);
    if (instances.length === 0 && paths.length > 1) throw config.mustBe(path, 'given an "instance" or a "target"');
    for (const instance of instances) {
      if (claimed.has(instance)) throw config.errorAt(path, `The instance "${instance}" is configured twice.`);
      claimed.add(instance);
    }
    return { instances, rulesFile: readRulesPath(config, [...path, 'rules']) };
  });
}

function readInstances(config: JsonFile, path: JsonPath, rc: JsonFile | undefined, id: string): string[] {
  const target = config.getString([...path, 'target']);
  if (target === undefined) {
    const instance = config.getString([...path, 'instance']);
    return instance === undefined ? [] : [instance];
  }
  const targetPath = ['targets', id, 'database', target];
  const instances = rc?.get(targetPath);
  if (!rc || instances === undefined) {
    const fix = `Choose the project with --project, or run: firebase target:apply database ${target} <instance>`;
    throw config.errorAt([...path, 'target'], `.firebaserc has no database target "${target}" for ${id}. ${fix}`);
  }
  if (Array.isArray(instances) && instances.length > 0 && instances.every((name) => typeof name === 'string')) {
    return instances;
  }
  throw rc.mustBe(targetPath, 'an array of instance names');
}

function readRulesPath(config: JsonFile, path: JsonPath): string | undefined {
  const name = config.getString(path);
  if (name === undefined) return undefined;
  if (name.endsWith('.bolt')) throw config.errorAt(path, 'Bolt is not supported. Compile it, and name the JSON file.');
  // The same firebase.json is shared between Windows and other systems.
  const file = resolve(dirname(config.name), name.replaceAll('\\', '/'));
  if (!existsSync(file)) throw config.errorAt(path, `The rules file "${name}" does not exist.`);
  return file;
}
