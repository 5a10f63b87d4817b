// Runs the contract suite, the driver's tests and the type tests at both ends of every peer range, in a copy of the checkout.
// The last step, `frameworks`, installs the package from a git URL, and runs it in a Nest service, under Bun, and with the
// testing guide's files.
// Arguments replace that list: npm run test:peers -- mongoose@8.9.0 firebase-admin@14 frameworks
import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import manifest from '../package.json' with { type: 'json' };
import { copyCheckout, installedVersion, ROOT, userEnvironment } from './checkout.js';

const QUIET = ['--no-audit', '--no-fund', '--loglevel=error'];

const FRAMEWORKS = 'frameworks';

interface Outcome {
  readonly peer: string;
  readonly node: string;
  readonly passed: boolean;
}

/** The lowest and the newest version of each major, except where `npm test` stands for the newest. */
function declaredEnds(): string[] {
  return Object.entries(manifest.peerDependencies).flatMap(([name, ranges]) => {
    const locked = installedVersion(name);
    return ranges.split(' || ').flatMap((range) => {
      const lowest = range.slice('^'.length);
      const ends = parseInt(lowest) === parseInt(locked) ? [lowest] : [lowest, range];
      return ends.filter((version) => version !== locked).map((version) => `${name}@${version}`);
    });
  });
}

function run(project: string, program: string, args: string[], backend?: string): boolean {
  const env = userEnvironment();
  // Puts the `node` package, where it is installed, before the system's.
  env.PATH = `${join(project, 'node_modules/.bin')}${delimiter}${env.PATH}`;
  env.LIVEREPO_TEST_BACKEND = backend;
  return spawnSync(program, args, { cwd: project, env, stdio: 'inherit' }).status === 0;
}

function testPeer(project: string, spec: string): Outcome {
  console.log(`\n==> ${spec}`);
  const [name = '', version = ''] = spec.split('@');
  const isFirebase = name === 'firebase-admin';
  const needsNode22 = isFirebase && parseInt(version.replace('^', '')) >= 14;
  // Each install without saving also undoes the one before it.
  const install = ['install', '--no-save', ...QUIET, spec, ...(needsNode22 ? ['node@22'] : [])];
  if (!run(project, 'npm', install)) return { peer: spec, node: '', passed: false };

  const vitest = (...args: string[]): boolean =>
    run(project, 'node', ['node_modules/vitest/vitest.mjs', 'run', ...args], isFirebase ? 'firebase' : 'mongodb');
  // Only the emulator uses the launcher.
  const outcomes =
    name === 'mongodb-memory-server'
      ? [vitest('test/emulator/mongo/')]
      : [
          vitest('test/contract', isFirebase ? 'test/firebase/' : 'test/mongoose/'),
          vitest('test/types', '--testNamePattern', 'type cases'),
        ];
  return {
    peer: `${name}@${installedVersion(name, project)}`,
    node: needsNode22 ? installedVersion('node', project) : process.versions.node,
    passed: outcomes.every(Boolean),
  };
}

function testFrameworks(): Outcome {
  console.log(`\n==> ${FRAMEWORKS}`);
  const args = [
    'node_modules/vitest/vitest.mjs',
    'run',
    '--config',
    'test/package/vitest.config.ts',
    '--mode',
    'peers',
  ];
  return { peer: FRAMEWORKS, node: process.versions.node, passed: run(ROOT, 'node', args) };
}

const specs = process.argv.length > 2 ? process.argv.slice(2) : [...declaredEnds(), FRAMEWORKS];
const project = mkdtempSync(join(tmpdir(), 'liverepo-peers-'));
try {
  copyCheckout(project);
  const results = specs.map((spec) => (spec === FRAMEWORKS ? testFrameworks() : testPeer(project, spec)));
  console.table(results);
  process.exitCode = results.every(({ passed }) => passed) ? 0 : 1;
} finally {
  rmSync(project, { recursive: true, force: true });
}
