import { rmSync } from 'node:fs';
import { readdir, readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, it, onTestFinished } from 'vitest';
import { OPEN_RULES } from '../../../emulator/rtdb/store/namespaces.js';
import { FIREBASE, folderWith, FREE_PORT, liverepo, openProject, readJson } from './harness.js';

const KEEP = [...FIREBASE, '--project', 'shop', '--import', 'db.json', '--export-on-exit', 'db.json'];

describe('data in a file', () => {
  it('survives from a first run to the next, priorities included, under either name of the database', async () => {
    const folder = await openProject();
    const ranked = { '.priority': 2, '.value': 'Zoë' };
    const first = liverepo(folder, ...KEEP);
    await first.put('shop', 'name', ranked);
    await first.stop();
    expect(await readJson(folder, 'db.json')).toEqual({ name: ranked });

    const second = liverepo(folder, ...KEEP);
    expect([await second.get('shop'), await second.get('shop-default-rtdb')]).toEqual([
      { name: 'Zoë' },
      { name: 'Zoë' },
    ]);
    await second.put('shop', 'name', null);
    await second.stop('SIGHUP');
    expect(await readJson(folder, 'db.json')).toBe(null);
    expect(await readdir(folder)).toEqual(['db.json', 'firebase.json']);
  });

  it('in an unexpected namespace is pointed out and saved, without replacing what was imported', async () => {
    const folder = await openProject({ 'db.json': { n: 1 } });
    const cli = liverepo(folder, ...KEEP);
    await cli.put('blog-default-rtdb', 'n', 2);
    await expect.poll(() => cli.output.stderr).toContain('use --project blog.');
    await cli.stop();
    expect(await readJson(folder, 'db.json')).toEqual({ n: 1 });
    expect(await readJson(folder, 'db.blog-default-rtdb.json')).toEqual({ n: 2 });
  });

  it('that Firebase would refuse is reported by line, and the file is left alone', async () => {
    const text = '{ "users": {\n"ok": 1,\n"a@b.c": 2 } }';
    const folder = await openProject({ 'db.json': text });
    const stderr = expect.stringMatching(/db.json:3: .*\/users.*"a@b.c"/);
    expect(await liverepo(folder, ...KEEP).finished).toMatchObject({ code: 1, stderr });
    expect(await readFile(join(folder, 'db.json'), 'utf8')).toBe(text);
  });

  it('of every instance is there again in each later run', async () => {
    const database = [{ instance: 'shop-default-rtdb' }, { instance: 'logs' }];
    const folder = await folderWith({ 'firebase.json': { ...FREE_PORT, database } });
    const names = ['shop-default-rtdb', 'shop', 'logs'];
    const readAll = (cli) => Promise.all(names.map((name) => cli.get(name)));
    const first = liverepo(folder, ...KEEP);
    for (const name of names) await first.put(name, 'first', name);
    await first.stop();

    const second = liverepo(folder, ...KEEP);
    await second.put('logs', 'second', 2);
    await second.put('shop', '', null);
    expect(await second.stop()).toMatchObject({ code: 0 });
    expect(await readAll(liverepo(folder, ...KEEP))).toEqual([
      { first: 'shop-default-rtdb' },
      null,
      { first: 'logs', second: 2 },
    ]);
  });

  it('of an app that opens only an unlisted namespace is in the named file, and returns to that namespace', async () => {
    const folder = await openProject();
    const first = liverepo(folder, ...KEEP);
    await first.put('blog', 'n', 1);
    await first.stop();
    expect(await readJson(folder, 'db.json')).toEqual({ n: 1 });
    const second = liverepo(folder, ...KEEP);
    expect(await second.get('blog')).toEqual({ n: 1 });
    expect((await second.stop()).stderr).not.toContain('lacks the imported data');
  });

  it('goes whole from gzipped files to another place, and an older file there is pointed out', async () => {
    const folder = await openProject({
      'a b.json.gz': gzipSync('1'),
      'a b.eu.json.gz': gzipSync('2'),
      'out/c.us.json': '3',
    });
    const cli = liverepo(
      folder,
      ...FIREBASE,
      '--import',
      'a b.json.gz',
      '--export-on-exit',
      'out/c.json',
      '--',
      'true',
    );
    expect((await cli.finished).stderr).toContain('c.us.json is not from this run');
    const saved = await Promise.all(['c.json', 'c.eu.json', 'c.us.json'].map((name) => readJson(folder, 'out', name)));
    expect(saved).toEqual([1, 2, 3]);
  });

  it('leaves alone the files beside it that are no data', async () => {
    const files = { 'db.rules.json': OPEN_RULES, 'db.schema.json': { $schema: 'x' } };
    const folder = await folderWith({
      'firebase.json': { ...FREE_PORT, database: { rules: 'db.rules.json' } },
      'db.json': '1',
      ...files,
    });
    const cli = liverepo(folder, ...KEEP);
    for (const name of ['rules', 'schema']) await cli.put(name, 'n', name);
    const { code, stderr } = await cli.stop();
    const rescued = Array.from(stderr.matchAll(/The data is in (.+) instead/g), ([, file]) => file);
    onTestFinished(() => rescued.forEach((file) => rmSync(dirname(file), { recursive: true })));

    expect([code, stderr.match(/not imported as the namespace "\w+"/g)]).toEqual([
      1,
      ['not imported as the namespace "schema"'],
    ]);
    expect(await Promise.all(rescued.map((file) => readJson(file)))).toEqual([{ n: 'schema' }, { n: 'rules' }]);
    for (const [name, content] of Object.entries(files)) expect(await readJson(folder, name)).toEqual(content);
  });

  it('of a listed instance stops the start if it is broken', async () => {
    const database = [{ instance: 'shop' }, { instance: 'logs' }];
    const folder = await folderWith({
      'firebase.json': { ...FREE_PORT, database },
      'db.json': '1',
      'db.logs.json': '{\n"a":',
    });
    expect(await liverepo(folder, ...KEEP).finished).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('db.logs.json:2:'),
    });
  });
});

describe("data in a folder of Google's emulators", () => {
  const METADATA = 'my data/firebase-export-metadata.json';
  const auth = { version: '15.0.0', path: 'auth_export' };
  const metadata = { version: '15.0.0', database: { version: '4.11.2', path: 'database_export' }, auth };
  const windows = (value) => Buffer.from(`\uFEFF${JSON.stringify(value, null, 2).replaceAll('\n', '\r\n')}`, 'utf16le');
  const SHOP = [...FIREBASE, '--project', 'shop'];
  const saved = {
    [METADATA]: windows(metadata),
    'my data/auth_export/accounts.json': { users: [] },
    'my data/database_export/shop-default-rtdb.json': windows({ name: { '.value': 'Zoë', '.priority': 1 } }),
    'my data/database_export/logs.json': { n: 1 },
    'my data/database_export/logs copy.json': { n: 0 },
    'my data/database_export/.DS_Store': '\0',
  };

  it('is loaded by namespace, and saved back beside what the other emulators left', async () => {
    const folder = await openProject(saved);
    const cli = liverepo(folder, ...SHOP, '--import', 'my data', '--export-on-exit', 'my data');
    expect([await cli.get('shop-default-rtdb'), await cli.get('logs')]).toEqual([{ name: 'Zoë' }, { n: 1 }]);
    await cli.put('logs', '', null);
    await cli.put('eu', 'n', 2);
    const { code, stderr } = await cli.stop();
    expect([code, stderr.match(/[^/]+ is not imported/g)]).toEqual([0, ['logs copy.json is not imported']]);
    const data = (name) => readJson(folder, 'my data/database_export', name);
    expect([await data('logs.json'), await data('eu.json')]).toEqual([null, { n: 2 }]);
    expect(await readFile(join(folder, METADATA))).toEqual(saved[METADATA]);
    expect(await readJson(folder, 'my data/auth_export/accounts.json')).toEqual({ users: [] });
  });

  it('goes to files and back to a new folder', async () => {
    const folder = await openProject(saved);
    const copy = (from, to) =>
      liverepo(folder, ...SHOP, '--import', from, '--export-on-exit', to, '--', 'true').finished;
    await copy('my data/database_export', 'db.json');
    await copy('db.json', 'new/');
    expect(await readdir(join(folder, 'new/database_export'))).toEqual([
      'logs.json',
      'shop-default-rtdb.json',
      'shop.json',
    ]);
    expect(await readJson(folder, 'new/database_export/shop-default-rtdb.json')).toEqual({
      name: { '.value': 'Zoë', '.priority': 1 },
    });
    expect(await readJson(folder, 'new/firebase-export-metadata.json')).toMatchObject({
      database: { path: 'database_export' },
    });
  });

  it.for([
    [
      "another project's",
      saved,
      0,
      'has no data for blog-default-rtdb. For that of shop-default-rtdb, use --project shop.',
    ],
    ['only of other emulators', { [METADATA]: { auth } }, 0, 'holds no Realtime Database'],
    ['without its empty data folder, as git leaves it', { [METADATA]: metadata }, 0, 'holds no Realtime Database'],
    ['no export', { 'my data/notes.json': {} }, 1, 'This folder has no firebase-export-metadata.json'],
    [
      'wrongly described',
      { [METADATA]: { database: { path: 1 } } },
      1,
      'metadata.json:3: "database.path" must be a string',
    ],
    ['broken', { ...saved, 'my data/database_export/logs.json': '{\n"a.b": 1}' }, 1, 'logs.json:2: Invalid data'],
  ])('says so when it is %s', async ([, files, code, message]) => {
    const cli = liverepo(
      await openProject(files),
      ...FIREBASE,
      '--project',
      'blog',
      '--import',
      'my data/',
      '--',
      'true',
    );
    expect(await cli.finished).toMatchObject({ code, stderr: expect.stringContaining(message) });
  });
});
