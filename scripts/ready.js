// Makes a fresh clone ready, so that `npm test` and `npm run demo` need no step before them.
// It is plain JavaScript because nothing is installed yet that could run TypeScript.
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import process from 'node:process';
import { URL } from 'node:url';

const ROOT = new URL('..', import.meta.url);

/** @param {string} path */
const lacks = (path) => !existsSync(new URL(path, ROOT));

/** @param {string} command Goes through a shell, because on Windows npm is a batch file. */
function run(command) {
  process.stderr.write(`This clone is not ready yet. Running: ${command}\n`);
  const { status } = spawnSync(command, { cwd: ROOT, shell: true, stdio: 'inherit' });
  if (status !== 0) process.exit(status ?? 1);
}

// npm links commands after it has unpacked every package, so an interrupted download is also made up for.
if (lacks('node_modules/.bin/vitest')) run('npm ci --include=dev --no-audit --no-fund');
// An install builds too, unless npm is set to ignore scripts. The examples import the build.
if (lacks('dist/package.json')) run('npm run build');
