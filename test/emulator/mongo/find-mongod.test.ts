import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmod, mkdir, mkdtemp, readdir, readFile, rm, writeFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { afterEach, beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { missingPeer } from '../../../emulator/missing-peer.js';
import { cachedCondaBinary } from '../../../emulator/mongo/conda.js';
import { withFetchLock } from '../../../emulator/mongo/fetch-lock.js';
import { findMongod, findMongodWithRouter } from '../../../emulator/mongo/find-mongod.js';
import { cachedWheelBinary } from '../../../emulator/mongo/wheel.js';
import { installedVersion } from '../../../scripts/checkout.js';

// Each test gets a machine with nothing on it: an empty PATH, empty caches, and a mirror that has no files.
let home: string;
let downloads: string[];
const mirror = createServer((request, response) => {
  downloads.push(request.url!);
  response.writeHead(404).end();
});

beforeEach(async () => {
  home = await mkdtemp(join(tmpdir(), 'liverepo-find-'));
  downloads = [];
  await once(mirror.listen(0, '127.0.0.1'), 'listening');
  for (const name of Object.keys(process.env)) {
    if (/^(MONGOMS_|LIVEREPO_MONGOD|MAMBA_|CONDA_)|proxy$/i.test(name)) vi.stubEnv(name, undefined);
  }
  vi.stubEnv('PATH', join(home, 'bin'));
  for (const name of ['HOME', 'XDG_CACHE_HOME', 'MONGOMS_DOWNLOAD_DIR']) vi.stubEnv(name, home);
  vi.stubEnv('MONGOMS_VERSION', '7.0.99');
  vi.stubEnv('MONGOMS_USE_HTTP', 'true');
  vi.stubEnv('MONGOMS_DOWNLOAD_MIRROR', `http://127.0.0.1:${(mirror.address() as AddressInfo).port}`);
  vi.spyOn(console, 'error').mockImplementation(() => undefined);
});

afterEach(async () => {
  vi.unstubAllEnvs();
  vi.restoreAllMocks();
  mirror.closeAllConnections();
  await once(mirror.close(), 'close');
  await rm(home, { recursive: true });
});

async function script(path: string, body: string): Promise<string> {
  await mkdir(dirname(path), { recursive: true });
  await writeFile(path, `#!/bin/sh\n${body}\n`);
  await chmod(path, 0o755);
  return path;
}

const mongodAt = (path: string, version: string) => script(path, `echo "db version v${version}"`);
const failure = (find = findMongod) => find().then(JSON.stringify, (error: Error) => error.message);

describe('findMongod', () => {
  it('prefers MONGOMS_SYSTEM_BINARY to PATH, and PATH to the cache, and then downloads nothing', async () => {
    const cached = await mongodAt(cachedWheelBinary(), '6.0.5');
    expect(await findMongod()).toEqual({ path: cached, version: '6.0.5' });
    const onPath = await mongodAt(join(home, 'bin/mongod'), '7.0.1');
    expect(await findMongod()).toEqual({ path: onPath, version: '7.0.1' });
    vi.stubEnv('MONGOMS_SYSTEM_BINARY', await mongodAt(join(home, 'own'), '8.0.2'));
    expect(await findMongod()).toEqual({ path: join(home, 'own'), version: '8.0.2' });
    expect(downloads).toEqual([]);
  });

  it('goes straight to the wheel under LIVEREPO_MONGOD=pypi', async () => {
    await mongodAt(join(home, 'bin/mongod'), '7.0.1');
    await mongodAt(cachedWheelBinary(), '6.0.5');
    vi.stubEnv('LIVEREPO_MONGOD', 'pypi');
    expect(await findMongod()).toMatchObject({ version: '6.0.5' });
    vi.stubEnv('LIVEREPO_MONGOD', 'pip');
    expect(await failure()).toContain('can be "conda" or "pypi", not "pip"');
  });

  it('does not replace a named binary that is missing', async () => {
    await mongodAt(join(home, 'bin/mongod'), '7.0.1');
    vi.stubEnv('MONGOMS_SYSTEM_BINARY', join(home, 'typo'));
    expect(await failure()).toContain(`MONGOMS_SYSTEM_BINARY cannot be used: ${home}/typo does not exist`);
  });

  it('lists all that it tried, in order, and what to set', async () => {
    await script(join(home, 'bin/mongod'), 'echo "libssl.so.1.1: cannot open shared object file" >&2; exit 127');
    // The first releases of 10 and 11 speak only HTTPS, so they fail before they reach the stand-in mirror.
    const speaksHttp = !/^1[01]\.0\.0$/.test(installedVersion('mongodb-memory-server'));
    expect((await failure()).split('\n')).toEqual([
      'No mongod binary could be found. Tried:',
      '  - MONGOMS_SYSTEM_BINARY: not set',
      expect.stringMatching(/mongod on PATH: .* failed: libssl.so.1.1/),
      "  - mongodb-memory-server's cache: not there",
      "  - conda-forge's build in liverepo's cache: not there",
      expect.stringMatching(`mongodb-memory-server's download: .*${speaksHttp ? '404' : 'protocol mismatch'}`),
      "  - conda-forge's mongodb 8.0.23: none of micromamba, mamba and conda is installed",
      expect.stringMatching(/the PyPI wheel .*: (pip is not installed|it runs on Linux x64 only)/),
      expect.stringContaining('set MONGOMS_SYSTEM_BINARY to its path'),
    ]);
    expect(downloads).toEqual(speaksHttp ? [expect.stringContaining('7.0.99')] : []);
  });

  it('makes no download under MONGOMS_RUNTIME_DOWNLOAD=false', async () => {
    vi.stubEnv('MONGOMS_RUNTIME_DOWNLOAD', 'false');
    expect((await failure()).match(/forbidden by MONGOMS_RUNTIME_DOWNLOAD=false/g)).toHaveLength(3);
    expect(downloads).toEqual([]);
  });

  it('discards a wheel with the wrong hash, and leaves nothing in the cache', async () => {
    vi.stubEnv('LIVEREPO_MONGOD', 'pypi');
    vi.spyOn(process, 'platform', 'get').mockReturnValue('linux');
    vi.spyOn(process, 'arch', 'get').mockReturnValue('x64');
    await script(join(home, 'bin/pip3'), 'while [ $1 ]; do [ $1 = --dest ] && echo other > $2/a.whl; shift; done');
    expect(await failure()).toMatch(/has SHA-256 \w{64} instead of f07a739c\w+, so it was discarded/);
    expect(await readdir(dirname(cachedWheelBinary()))).toEqual([]);
    expect(console.error).toHaveBeenCalledExactlyOnceWith(expect.stringContaining('fetching MongoDB 6.0.5'));
  });
});

describe("conda-forge's build", () => {
  /** Notes its arguments, and fills the prefix that they name. */
  const installer = (name: string, afterwards = '') =>
    script(
      join(home, 'bin', name),
      `[ $1 = --version ] && exit
      PATH=/usr/bin:/bin
      echo "$@" >> ${home}/calls
      while [ $1 != --prefix ]; do shift; done
      mkdir -p $2/bin && cd $2/bin
      printf '#!/bin/sh\\necho db version v8.0.23' > mongod && chmod +x mongod && cp mongod mongos
      ${afterwards}`,
    );
  const calls = async () => (await readFile(join(home, 'calls'), 'utf8')).trim().split('\n');
  const cached = () => readdir(join(home, 'liverepo'));

  it.each(['micromamba', 'mamba', 'conda'])('comes through %s, once, and before a wheel in the cache', async (name) => {
    await Promise.all([installer(name), mongodAt(cachedWheelBinary(), '6.0.5')]);
    const found = { path: cachedCondaBinary(), version: '8.0.23' };
    expect(await Promise.all([findMongod(), findMongod()])).toEqual([found, found]);
    expect(await calls()).toEqual([expect.stringMatching(/--override-channels --channel conda-forge .*==8\.0\.23$/)]);
  });

  it('is the only source under LIVEREPO_MONGOD=conda, and replaces a broken copy', async () => {
    vi.stubEnv('LIVEREPO_MONGOD', 'conda');
    await Promise.all([mongodAt(join(home, 'bin/mongod'), '7.0.1'), script(cachedCondaBinary(), 'exit 1')]);
    expect(await failure()).toContain('none of micromamba, mamba and conda is installed');
    vi.stubEnv('MAMBA_EXE', join(home, 'typo'));
    expect(await failure()).toContain(`MAMBA_EXE=${join(home, 'typo')} does not run`);
    vi.stubEnv('MAMBA_EXE', await installer('elsewhere/micromamba'));
    expect(await findMongod()).toMatchObject({ version: '8.0.23' });
    vi.stubEnv('MONGOMS_SYSTEM_BINARY', join(home, 'bin/mongod'));
    expect(await failure()).toContain('LIVEREPO_MONGOD=conda each choose a mongod');
  });

  it('gives way to the wheel when the installer fails, and leaves nothing behind', async () => {
    await Promise.all([installer('conda', 'exit 1'), mongodAt(cachedWheelBinary(), '6.0.5')]);
    expect(await findMongod()).toMatchObject({ version: '6.0.5' });
    expect(await cached()).toEqual([expect.stringContaining('6.0.5')]);
  });

  it('is fetched afresh after a process was killed half-way, whose installer ends with it', async () => {
    vi.stubEnv('LIVEREPO_MONGOD', 'conda');
    await installer('micromamba', `echo $$ > ${home}/installer; exec sleep 600`);
    const source = new URL('../../../emulator/mongo/find-mongod.ts', import.meta.url);
    const program = `import(${JSON.stringify(source)}).then(({ findMongod }) => findMongod())`;
    const fetcher = spawn(process.execPath, ['--import', 'tsx', '--eval', program], { stdio: 'ignore' });
    onTestFinished(() => void fetcher.kill('SIGKILL'));
    const pid = () => readFile(join(home, 'installer'), 'utf8').then(Number);
    await expect.poll(pid).toBeGreaterThan(1);
    fetcher.kill('SIGKILL');
    await expect.poll(cached).toEqual(['conda-mongodb-8.0.23.lock']);
    // With no arguments left, it is gone or waits to be reaped.
    const args = async () => readFile(`/proc/${await pid()}/cmdline`, 'utf8').catch(() => '');
    await expect.poll(args).toBe('');

    await installer('micromamba');
    expect(await findMongod()).toMatchObject({ version: '8.0.23' });
    expect(await cached()).toEqual(['conda-mongodb-8.0.23']);
  });

  it('serves a cluster when the mongod on PATH has no mongos, and the error says so when it cannot', async () => {
    const lone = await mongodAt(join(home, 'bin/mongod'), '7.0.1');
    const advice = /install micromamba, mamba or conda, and set LIVEREPO_MONGOD=conda/;
    expect(await failure(findMongodWithRouter)).toContain(`${lone}: no mongos is beside it`);
    expect(await failure(findMongodWithRouter)).toMatch(advice);
    await installer('micromamba');
    expect(await findMongodWithRouter()).toMatchObject({ mongod: cachedCondaBinary() });

    vi.stubEnv('MONGOMS_SYSTEM_BINARY', lone);
    expect(await failure(findMongodWithRouter)).toMatch(advice);
    vi.stubEnv('MONGOMS_SYSTEM_BINARY', undefined);
    vi.stubEnv('LIVEREPO_MONGOD', 'pypi');
    expect(await failure(findMongodWithRouter)).toContain('the wheel has none');
    expect(downloads).toEqual([]);
  });
});

describe('the fetch lock', () => {
  it('lets parallel starts through one at a time', async () => {
    const counter = join(home, 'count');
    await writeFile(counter, '0');
    const increment = async () => writeFile(counter, String(Number(await readFile(counter, 'utf8')) + 1));
    await Promise.all([1, 2, 3].map(() => withFetchLock(join(home, 'lock'), increment)));
    expect(await readFile(counter, 'utf8')).toBe('3');
  });

  it('is taken over from a process that died', async () => {
    await writeFile(join(home, 'lock'), String(2 ** 30));
    expect(await withFetchLock(join(home, 'lock'), async () => 'done')).toBe('done');
    expect(await readdir(home)).toEqual([]);
  });
});

describe('missingPeer', () => {
  it('says what to install, and tells an absent package from a broken one', () => {
    const cause = new Error("Cannot find package 'left-pad' imported from x");
    expect(missingPeer('left-pad', 'pad', cause)).toMatchObject({
      message: 'pad needs the package "left-pad", which is not installed. Run: npm install --save-dev left-pad',
      cause,
    });
    expect(missingPeer('right-pad', 'pad', cause).message).toContain("failed to load (Cannot find package 'left-pad'");
  });
});
