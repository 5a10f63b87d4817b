import { parseArgs } from 'node:util';
import { MAX_SHARDS } from '../mongo/mongo-emulator.js';

export const HELP = `Usage: liverepo emulators [options] [-- <command> [arguments]]

Starts a Firebase Realtime Database emulator and a MongoDB replica set on loopback,
and prints FIREBASE_DATABASE_EMULATOR_HOST and MONGODB_URI. With a command, runs it
with those variables, then stops both servers and exits with the command's code.

The port and the rules come from the nearest firebase.json. Rules reload when saved.
The page at /.inspect/ on that port shows the data, the requests and the rules.

Options:
  --only <firebase|mongo>   Start one server only
  --shards <count>          Start MongoDB as a sharded cluster with two routers
  --port <number>           The Realtime Database port, in place of that in firebase.json
  --project <id>            Firebase project id, or an alias in .firebaserc
  --import <file>           Load Realtime Database data from a JSON export, plain or gzipped,
                            or from the folder that "firebase emulators:export" wrote
  --export-on-exit <file>   Save Realtime Database data when stopping, as JSON or into such a folder
  -h, --help                Show this text
  -v, --version             Show the version

Examples:
  liverepo emulators --import data.json --export-on-exit data.json
  liverepo emulators -- npm test`;

/** A command line that cannot be understood. */
export class UsageError extends Error {}

export interface EmulatorArguments {
  readonly only: 'firebase' | 'mongo' | undefined;
  readonly shards: number | undefined;
  readonly port: number | undefined;
  readonly project: string | undefined;
  readonly importPath: string | undefined;
  readonly exportPath: string | undefined;
  readonly command: readonly [string, ...string[]] | undefined;
}

const OPTIONS = {
  only: { type: 'string' },
  shards: { type: 'string' },
  port: { type: 'string' },
  project: { type: 'string' },
  import: { type: 'string' },
  'export-on-exit': { type: 'string' },
  help: { type: 'boolean', short: 'h' },
  version: { type: 'boolean', short: 'v' },
} as const;

export function readArguments(argv: readonly string[]): EmulatorArguments | 'help' | 'version' {
  const split = argv.includes('--') ? argv.indexOf('--') : argv.length;
  const { values, words } = readOptions(argv.slice(0, split));
  if (values.has('help') || words[0] === 'help') return 'help';
  if (values.has('version')) return 'version';

  const [name, stray] = words;
  if (name !== 'emulators') {
    throw new UsageError(`${name ? `Unknown command "${name}"` : 'No command was given'}. Try: liverepo emulators`);
  }
  if (stray !== undefined) {
    throw new UsageError(`Put -- before a command to run: liverepo emulators -- ${words.slice(1).join(' ')}`);
  }
  const [program, ...rest] = argv.slice(split + 1);
  if (split < argv.length && !program) throw new UsageError('A command must follow --.');

  return {
    only: readOnly(values),
    shards: readShards(values),
    port: readPort(values),
    project: values.get('project'),
    importPath: values.get('import'),
    exportPath: values.get('export-on-exit'),
    command: program ? [program, ...rest] : undefined,
  };
}

function readOptions(args: string[]): { values: Map<string, string>; words: string[] } {
  // Not strict, because Node's own messages advise `--`, which means something else here.
  const { tokens, positionals } = parseArgs({ args, options: OPTIONS, strict: false, tokens: true });
  const values = new Map<string, string>();
  for (const token of tokens) {
    if (token.kind !== 'option') continue;
    const { name, rawName, value = '', inlineValue } = token;
    if (!Object.hasOwn(OPTIONS, name)) throw new UsageError(`Unknown option ${rawName}.`);
    if (values.has(name)) throw new UsageError(`${rawName} was given twice.`);
    const needsValue = OPTIONS[name as keyof typeof OPTIONS].type === 'string';
    if (needsValue && (value === '' || (!inlineValue && isOption(value)))) {
      throw new UsageError(`${rawName} needs a value.`);
    }
    values.set(name, value);
  }
  return { values, words: positionals };
}

const isOption = (word: string): boolean => /^-(?!\d+$)/.test(word);

function readShards(values: ReadonlyMap<string, string>): number | undefined {
  const text = values.get('shards');
  if (text === undefined) return undefined;
  if (values.get('only') === 'firebase')
    throw new UsageError('--shards is for MongoDB, so it cannot go with --only firebase.');
  if (/^[1-9]\d*$/.test(text) && Number(text) <= MAX_SHARDS) return Number(text);
  throw new UsageError(`--shards takes a whole number from 1 to ${MAX_SHARDS}, not "${text}".`);
}

function readPort(values: ReadonlyMap<string, string>): number | undefined {
  const text = values.get('port');
  if (text === undefined) return undefined;
  if (/^\d+$/.test(text) && Number(text) <= 65_535) return Number(text);
  throw new UsageError(`--port takes a whole number from 0 to 65535, not "${text}".`);
}

function readOnly(values: ReadonlyMap<string, string>): EmulatorArguments['only'] {
  const only = values.get('only');
  if (only === undefined || only === 'firebase') return only;
  if (only !== 'mongo') throw new UsageError(`--only takes "firebase" or "mongo", not "${only}".`);
  const misplaced = ['port', 'import', 'export-on-exit'].find((name) => values.has(name));
  if (misplaced) throw new UsageError(`--${misplaced} is for Firebase, so it cannot go with --only mongo.`);
  return only;
}
