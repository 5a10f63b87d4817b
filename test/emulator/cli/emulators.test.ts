import { once } from 'node:events';
import { rename, writeFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { createServer, type AddressInfo } from 'node:net';
import { join } from 'node:path';
import mongoose from 'mongoose';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { startFirebaseEmulator } from '../../../emulator/index.js';
import { freeze } from '../../support/freeze.js';
import { FIREBASE, folderWith, FREE_PORT, liverepo, openProject, readJson } from './harness.js';

const require = createRequire(import.meta.url);
const node = (script: string) => ['--', process.execPath, '--eval', script];
const readable = (key: string) => ({ rules: { [key]: { '.read': true } } });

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

  it('names a port that is in use, and where it was set, and takes another from --port', async () => {
    const squatter = createServer().listen(0, '127.0.0.1');
    await once(squatter, 'listening');
    onTestFinished(() => void squatter.close());
    const { port } = squatter.address() as AddressInfo;
    const folder = await folderWith({ 'firebase.json': { emulators: { database: { port } } } });
    const stderr = expect.stringMatching(`port ${port} is already in use.*"emulators.database.port" in firebase.json`);
    expect(await liverepo(folder, 'emulators').finished).toMatchObject({ code: 1, stderr });
    expect((await liverepo(folder, 'emulators', `--port=${port}`).finished).stderr).toContain('is from --port');

    const cli = liverepo(folder, ...FIREBASE, '--port', '0');
    const page = `http://${await cli.variable('FIREBASE_DATABASE_EMULATOR_HOST')}/.inspect/`;
    expect((await fetch(page)).status).toBe(200);
    expect((await cli.stop()).stderr).toContain(page);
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
  it("call a test's own onDenied, each time before its request fails", async () => {
    const cli = liverepo(await openProject(), ...FIREBASE);
    vi.stubEnv('FIREBASE_DATABASE_EMULATOR_HOST', await cli.variable('FIREBASE_DATABASE_EMULATOR_HOST'));
    onTestFinished(() => void vi.unstubAllEnvs());
    const denials = [];
    const rules = { rules: { $uid: { '.read': 'auth.uid === $uid' } } };
    await using firebase = await startFirebaseEmulator({ rules, onDenied: (denial) => denials.push(denial) });
    await using other = await startFirebaseEmulator({ rules });
    await expect(other.database(null).ref('x').get()).rejects.toThrow('Permission denied');

    const db = firebase.database({ uid: 'ada' });
    for (let round = 1; round <= 5; round++) {
      await db.ref('ada').get();
      const [, denied] = [
        db.ref('ada').get(),
        db
          .ref('bob')
          .get()
          .catch(() => denials.length),
      ];
      // While this process is busy, both answers arrive, and would be read before anything on another socket.
      // It must be busy for much less than the second after which the emulator gives up on it.
      await new Promise(setImmediate);
      freeze(50);
      expect(await denied).toBe(round);
    }
    expect([await cli.get(firebase.namespace, 'bob'), denials.length]).toEqual([401, 6]);
    const reason = expect.stringContaining('(auth.uid is "ada", $uid is "bob"). The user is "ada".');
    expect(denials[0]).toEqual({
      namespace: firebase.namespace,
      operation: 'read',
      path: '/bob',
      auth: { uid: 'ada' },
      reason,
    });
  });

  it('reach every namespace, reload when saved, and outlast a broken save', async () => {
    const folder = await folderWith({
      'firebase.json': { ...FREE_PORT, database: { rules: 'rules.json' } },
      'rules.json': readable('a'),
    });
    const cli = liverepo(folder, ...FIREBASE, '--project', 'shop');
    for (const namespace of ['shop-default-rtdb', 'shop', 'other']) {
      expect([await cli.get(namespace, 'a'), await cli.get(namespace, 'b')]).toEqual([null, 401]);
    }
    await expect
      .poll(() => cli.output.stderr)
      .toContain('Denied a read of /b in shop. There is no .read rule at or above /b. The user is signed out.');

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
