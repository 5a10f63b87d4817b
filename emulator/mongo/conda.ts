import { join } from 'node:path';
import { fillCache, inCache } from './cache.js';
import type { Mongod } from './probe-mongod.js';
import { firstThatRuns, run } from './run.js';

export const CONDA_VERSION = '8.0.23';

const INSTALLERS = ['micromamba', 'mamba', 'conda'];
const TIMEOUT_MS = 900_000;
const BINARY = process.platform === 'win32' ? 'Library/bin/mongod.exe' : 'bin/mongod';

const environment = (): string => inCache(`conda-mongodb-${CONDA_VERSION}`);

/** Where conda-forge's `mongod` is kept for this user. Its `mongos` is beside it. */
export const cachedCondaBinary = (): string => join(environment(), BINARY);

/** Makes a conda environment with the pinned MongoDB in the cache, unless another process does so first. */
export async function installFromConda(): Promise<Mongod> {
  // Their shell set-up defines a function and one of these variables, and may leave PATH alone.
  const named = ['MAMBA_EXE', 'CONDA_EXE'].filter((name) => process.env[name]);
  const programs = [...INSTALLERS, ...named.map((name) => process.env[name] as string)];
  const installer = await firstThatRuns(programs.map((program) => [program] as const));
  if (!installer) {
    const broken = named.map((name) => `, and ${name}=${process.env[name]} does not run`).join('');
    throw new Error(`none of micromamba, mamba and conda is installed${broken}`);
  }
  return fillCache({
    path: environment(),
    binary: cachedCondaBinary(),
    title: `MongoDB ${CONDA_VERSION} from conda-forge with ${installer[0]}`,
    fetch: (scratch) => create(installer[0], scratch),
  });
}

/** The environment is moved afterwards. MongoDB bears that: it finds its libraries by a relative path. */
async function create(installer: string, scratch: string): Promise<string> {
  const prefix = join(scratch, 'environment');
  const flags = ['--yes', '--quiet', '--override-channels', '--channel', 'conda-forge', '--prefix', prefix];
  await run(installer, ['create', ...flags, `mongodb==${CONDA_VERSION}`], TIMEOUT_MS, {
    scratch,
    // The user's own package cache stays as it is, even if the installer is killed.
    env: {
      CONDA_PKGS_DIRS: join(scratch, 'packages'),
      MAMBA_ROOT_PREFIX: join(scratch, 'root'),
      CONDA_REGISTER_ENVS: 'false',
    },
  });
  return prefix;
}
