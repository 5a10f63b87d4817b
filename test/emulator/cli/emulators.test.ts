import { once } from 'node:events';
import { readdir, readFile, rename, writeFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { createServer, type AddressInfo } from 'node:net';
import { join } from 'node:path';
import mongoose from 'mongoose';
import { describe, expect, it, onTestFinished } from 'vitest';
import { folderWith, FREE_PORT, liverepo, readJson } from './harness.js';

const require = createRequire(import.meta.url);
const FIREBASE = ['emulators', '--only', 'firebase'];
const node = (script: string) => ['--', process.execPath, '--eval', script];
const readable = (key: string) => ({ rules: { [key]: { '.read': true } } });
const openProject = (files = {}) => folderWith({ 'firebase.json': FREE_PORT, ...files });

describe('liverepo emulators', () => {
  it('prints its version and its help, and exits with 2 on a usage error', async () => {
    const folder = await folderWith({});
    const [version, help, wrong] = await Promise.all(['-v', '-h', '-x'].map((arg) => liverepo(folder, arg).finished));
    expect(version).toEqual({ code: 0, stdout: `${require('../../../package.json').version}\n`, stderr: '' });
    expect(help).toMatchObject({ code: 0, stdout: expect.stringContaining('--export-on-exit <file>') });
    expect(wrong).toEqual({ code: 2, stdout: '', stderr: 'liverepo: Unknown option -x.\nSee liverepo --help.\n' });
  });

  it('starts both servers, prints only their variables, and stops on a signal', async () => {
    const cli = liverepo(await openProject(), 'emulators');
    const uri = await cli.variable('MONGODB_URI');
    const host = await cli.variable('FIREBASE_DATABASE_EMULATOR_HOST');
    const connection = await mongoose.createConnection(uri).asPromise();
    expect(await connection.collection('notes').insertOne({ n: 1 })).toMatchObject({ acknowledged: true });
    await connection.close();
    expect(await cli.put('app', 'n', 1)).toBe(1);

    const stdout = `FIREBASE_DATABASE_EMULATOR_HOST=${host}\nMONGODB_URI=${uri}\n`;
    expect(await cli.stop('SIGTERM')).toMatchObject({ code: 0, stdout });
  });

  it('starts a cluster with --shards, beside imported data, and ends its routers with the command', async () => {
    const app = `
      const { MongoClient } = require(${JSON.stringify(require.resolve('mongoose'))}).mongo;
      const client = new MongoClient(process.env.MONGODB_URI);
      client.db('admin').command({ listShards: 1 }).then(({ shards }) => console.log(shards.length)).then(() => client.close());`;
    const folder = await openProject({ 'in.json': { n: 1 } });
    const data = ['--import', 'in.json', '--export-on-exit', 'out.json'];
    const cli = liverepo(folder, 'emulators', '--shards', '2', ...data, ...node(app));
    const uri = await cli.variable('MONGODB_URI');
    expect(await cli.finished).toMatchObject({ code: 0, stdout: '2\n' });
    expect(await readJson(folder, 'out.json')).toEqual({ n: 1 });
    const late = new mongoose.mongo.MongoClient(uri, { serverSelectionTimeoutMS: 500 });
    await expect(late.connect()).rejects.toThrow('ECONNREFUSED');
  });

  it('names a port that is in use, and where it was set', async () => {
    const squatter = createServer().listen(0, '127.0.0.1');
    await once(squatter, 'listening');
    onTestFinished(() => void squatter.close());
    const { port } = squatter.address() as AddressInfo;
    const folder = await folderWith({ 'firebase.json': { emulators: { database: { port } } } });
    const stderr = expect.stringMatching(`port ${port} is already in use.*"emulators.database.port" in firebase.json`);
    expect(await liverepo(folder, 'emulators').finished).toMatchObject({ code: 1, stderr });
  });
});

describe('with a command', () => {
  it('lets firebase-admin find the imported data unaided, and passes the exit code on', async () => {
    const app = `
      const admin = require(${JSON.stringify(require.resolve('firebase-admin'))});
      const credential = { getAccessToken: async () => ({ access_token: 'owner', expires_in: 3600 }) };
      const db = admin.initializeApp({ ...JSON.parse(process.env.FIREBASE_CONFIG), credential }).database();
      db.ref('n').transaction((n) => n + 1).then(({ snapshot }) => {
        console.log(process.env.GCLOUD_PROJECT, snapshot.val(), process.env.MONGODB_URI);
        process.exit(7);
      });`;
    const folder = await openProject({ '.firebaserc': { projects: { default: 'shop' } }, 'in.json': { n: 41 } });
    const cli = liverepo(folder, ...FIREBASE, '--import', 'in.json', '--export-on-exit', 'out/a.json', ...node(app));
    expect(await cli.finished).toMatchObject({ code: 7, stdout: 'shop 42 undefined\n' });
    expect(await readJson(folder, 'out/a.json')).toEqual({ n: 42 });
  });

  it('runs a quoted command line in the shell, and with --only mongo reads no Firebase file', async () => {
    const folder = await folderWith({ 'firebase.json': 'broken' });
    const line = 'echo "$MONGODB_URI|$FIREBASE_DATABASE_EMULATOR_HOST" && kill -KILL $$';
    const stdout = expect.stringMatching(/^mongodb:\/\/127\.0\.0\.1:\d+\/test\?replicaSet=liverepo\|\n$/);
    const cli = liverepo(folder, 'emulators', '--only', 'mongo', '--', line);
    expect(await cli.finished).toMatchObject({ code: 137, stdout });
  });

  it('exits with 127 when there is no such command', async () => {
    const cli = liverepo(await openProject(), ...FIREBASE, '--', 'no-such-program');
    const stderr = expect.stringContaining('Cannot run "no-such-program": there is no such command');
    expect(await cli.finished).toMatchObject({ code: 127, stderr });
  });

  it('passes a signal on, and keeps serving while the command cleans up', async () => {
    const app = `
      const url = 'http://' + process.env.FIREBASE_DATABASE_EMULATOR_HOST + '/.json';
      process.on('SIGTERM', () => fetch(url, { method: 'PUT', body: '"bye"' }).then(() => process.exit(3)));
      process.stdin.resume();
      console.log('running');`;
    const folder = await openProject();
    const cli = liverepo(folder, ...FIREBASE, '--export-on-exit', 'a.json', ...node(app));
    await expect.poll(() => cli.output.stdout).toBe('running\n');
    expect(await cli.stop('SIGTERM')).toMatchObject({ code: 3 });
    expect(await readJson(folder, 'a.json')).toBe('bye');
  });
});

describe('rules', () => {
  it('reach every namespace, reload when saved, and outlast a broken save', async () => {
    const folder = await folderWith({
      'firebase.json': { ...FREE_PORT, database: { rules: 'rules.json' } },
      'rules.json': readable('a'),
    });
    const cli = liverepo(folder, ...FIREBASE, '--project', 'shop');
    for (const namespace of ['shop-default-rtdb', 'shop', 'other']) {
      expect([await cli.get(namespace, 'a'), await cli.get(namespace, 'b')]).toEqual([null, 401]);
    }
    await expect.poll(() => cli.output.stderr).toContain('Denied a read of /b in shop. There is no .read rule');

    await writeFile(join(folder, 'rules.json'), '{ "rules": {\n".read": "nope" } }');
    await expect
      .poll(() => cli.output.stderr)
      .toMatch(/rules.json:2: \/.read: Unknown .* previous rules stay in force/);
    expect(await cli.get('shop', 'a')).toBe(null);

    await writeFile(join(folder, 'saving'), JSON.stringify(readable('b')));
    await rename(join(folder, 'saving'), join(folder, 'rules.json'));
    await expect.poll(() => cli.output.stderr).toContain('Reloaded rules.json');
    for (const namespace of ['shop', 'new']) {
      expect([await cli.get(namespace, 'a'), await cli.get(namespace, 'b')]).toEqual([401, null]);
    }
    expect(await cli.stop()).toMatchObject({ code: 0 });
  });

  it('go to their own instances and targets in the array form', async () => {
    const database = [
      { target: 'shards', rules: 'b.json' },
      { instance: 'shop-default-rtdb', rules: 'a.json' },
    ];
    const folder = await folderWith({
      'firebase.json': { ...FREE_PORT, database },
      '.firebaserc': { projects: { default: 'shop' }, targets: { shop: { database: { shards: ['eu', 'us'] } } } },
      'a.json': readable('a'),
      'b.json': readable('b'),
    });
    const cli = liverepo(folder, ...FIREBASE);
    const readAll = (path: string) =>
      Promise.all(['shop-default-rtdb', 'shop', 'eu', 'us'].map((namespace) => cli.get(namespace, path)));
    expect(await readAll('a')).toEqual([null, null, 401, 401]);
    expect(await readAll('b')).toEqual([401, 401, null, null]);
  });
});

describe('data', () => {
  const KEEP = [...FIREBASE, '--project', 'shop', '--import', 'db.json', '--export-on-exit', 'db.json'];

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
});
