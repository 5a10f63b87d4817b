import { setTimeout as delay } from 'node:timers/promises';
import { compileRules, RulesError } from '../rules/index.js';
import { messageOf } from '../show.js';
import { report } from './report.js';
import { displayName, FileError, readTextFile } from './text-file.js';

const POLL_MS = 200;

/** The text of a rules file that is known to load. */
export async function readRulesFile(file: string): Promise<string> {
  return checked(file, await readTextFile(file));
}

/**
 * Applies each new version of the file until `signal` aborts. A broken version is reported, and changes nothing.
 * It polls the content, because file events get lost with editors that save by renaming, symlinks and container mounts.
 */
export async function watchRulesFile(
  file: string,
  loaded: string,
  apply: (source: string) => void,
  signal: AbortSignal,
): Promise<void> {
  let handled = loaded;
  let previous = loaded;
  while (await delay(POLL_MS, true, { signal }).catch(() => false)) {
    const content = await readTextFile(file).catch((error: Error) => error);
    const version = String(content);
    // Seen twice running, it is no longer half saved.
    if (version === previous && version !== handled) {
      handled = version;
      reload(file, content, apply);
    }
    previous = version;
  }
}

function reload(file: string, content: string | Error, apply: (source: string) => void): void {
  try {
    if (content instanceof Error) throw content;
    apply(checked(file, content));
    report(`Reloaded ${displayName(file)}.`);
  } catch (error) {
    report(`${messageOf(error)} The previous rules stay in force.`);
  }
}

function checked(file: string, source: string): string {
  try {
    return compileRules(source).source;
  } catch (error) {
    if (!(error instanceof RulesError)) throw error;
    throw new FileError(file, error.line, error.path === '/' ? error.reason : `${error.path}: ${error.reason}`);
  }
}
