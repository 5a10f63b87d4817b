import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { promisify } from 'node:util';
import { deleteApp, initializeApp } from 'firebase-admin/app';
import { getDatabase } from 'firebase-admin/database';
import { afterEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { type FirebaseEmulator, startFirebaseEmulator } from '../../emulator/firebase-emulator.js';
import { start } from './rtdb/support.js';

afterEach(() => void vi.unstubAllEnvs());

const locked = { rules: { mine: { '.read': "auth.uid === 'ada'" } } };

function nameInEnvironment({ host, port }: FirebaseEmulator): void {
  vi.stubEnv('FIREBASE_DATABASE_EMULATOR_HOST', `${host}:${port}`);
}

describe('the embedded server', () => {
  test('starts on loopback with its rules, given as text, and its data', async () => {
    const data = { mine: { at: new Date(0), skipped: undefined } };
    const firebase = await start({ rules: JSON.stringify(locked), data, projectId: 'demo-x' });
    expect(firebase.url).toBe(`http://127.0.0.1:${firebase.port}?ns=demo-x-default-rtdb`);
    expect((await firebase.database({ uid: 'ada' }).ref('mine').get()).val()).toEqual({
      at: '1970-01-01T00:00:00.000Z',
    });
    await expect(firebase.database(null).ref('mine').get()).rejects.toThrow('Permission denied');
  });

  test('names a port in use, and frees it on stop, also when a client was deleted early', async () => {
    const first = await start();
    await deleteApp(first.database().app);
    await first.database().ref('a').set(1);
    await expect(start({ port: first.port })).rejects.toThrow(`port ${first.port} is already in use`);
    await first[Symbol.asyncDispose]();
    expect(() => first.database()).toThrow('has been stopped');
    await expect(start({ port: first.port, data: { a: { 'b.c': 1 } } })).rejects.toThrow('Invalid data at /a');
    const second = await start({ port: first.port });
    expect((await second.database().ref().get()).val()).toBeNull();
  });

  test.each<[object, string]>([
    [{ rule: {} }, 'has no option "rule"'],
    [{ port: '9000' }, "port must be an integer from 0 to 65535, not '9000'"],
    [{ projectId: 'a&b' }, 'projectId must be'],
    [{ rules: { rules: { a: { '.read': 'auth.uid ==' } } } }, 'Invalid rules at /a/.read'],
    [{ data: { n: NaN } }, 'Invalid data at /n; a number must be finite'],
  ])('refuses the options %j', async (options, message) => {
    await expect(start(options)).rejects.toThrow(message);
  });

  test('loads no SDK before database(), and lets the process exit after stop', async () => {
    const script = `
      import { createRequire } from 'node:module';
      const { startFirebaseEmulator } = await import('${new URL('../../emulator/index.ts', import.meta.url).href}');
      const firebase = await startFirebaseEmulator({ data: { a: 1 } });
      console.log(Object.keys(createRequire(import.meta.url).cache).some((file) => /node_modules.@?firebase/.test(file)));
      const db = firebase.database();
      await db.getRules();
      console.log(await new Promise((resolve) => db.ref('a').on('value', (snapshot) => resolve(snapshot.val()))));
      await firebase.stop();`;
    const env = { ...process.env, FIREBASE_DATABASE_EMULATOR_HOST: '', FORCE_COLOR: '0' };
    const args = ['--import', 'tsx', '--input-type=module', '--eval', script];
    const { stdout } = await promisify(execFile)(process.execPath, args, { env, timeout: 50_000 });
    expect(stdout).toBe('false\n1\n');
  });
});

describe('FIREBASE_DATABASE_EMULATOR_HOST', () => {
  test('takes an app of firebase-admin to the server', async () => {
    const firebase = await start({ rules: locked, data: { mine: 1 } });
    nameInEnvironment(firebase);
    const credential = { getAccessToken: async () => ({ access_token: 'dummy', expires_in: 3600 }) };
    const databaseURL = `http://127.0.0.1:1?ns=${firebase.namespace}`;
    const app = initializeApp({ credential, databaseURL, databaseAuthVariableOverride: { uid: 'ada' } }, 'own');
    onTestFinished(() => deleteApp(app));
    expect((await getDatabase(app).ref('mine').get()).val()).toBe(1);
    await expect(getDatabase(app).ref().get()).rejects.toThrow('Permission denied');
    expect(await getDatabase(app).getRulesJSON()).toEqual(locked);
  });

  test('is used when it names a running emulator, with a new namespace for each caller', async () => {
    const running = await start({ rules: { rules: {} } });
    nameInEnvironment(running);
    await using one = await startFirebaseEmulator({ rules: locked, data: { mine: 1 } });
    await using two = await startFirebaseEmulator();
    expect([one.port, two.port]).toEqual([running.port, running.port]);
    expect((await one.database({ uid: 'ada' }).ref('mine').get()).val()).toBe(1);
    await expect(one.database(null).ref('mine').get()).rejects.toThrow('Permission denied');
    expect((await two.database(null).ref().get()).val()).toBeNull();

    await one.stop();
    const left = await fetch(`http://${one.host}:${one.port}/.json?ns=${one.namespace}&access_token=owner`);
    expect(await left.json()).toBeNull();
  });

  test('warns that onDenied is not called by a server of another make', async () => {
    const other = createServer((_request, response) => response.end('{}')).listen(0, '127.0.0.1');
    await once(other, 'listening');
    onTestFinished(() => void other.close().closeAllConnections());
    nameInEnvironment({ host: '127.0.0.1', port: other.address().port });
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    await using firebase = await startFirebaseEmulator({ onDenied: () => {} });
    expect(firebase.port).toBe(other.address().port);
    expect(warn).toHaveBeenCalledWith(expect.stringContaining('onDenied will not be called'), {
      code: 'LIVEREPO_NO_DENIALS',
    });
  });

  test('is passed over when nothing listens there', async () => {
    const gone = await start();
    await gone.stop();
    nameInEnvironment(gone);
    await using firebase = await startFirebaseEmulator({ data: { a: 1 } });
    expect((await firebase.database().ref('a').get()).val()).toBe(1);
    expect(process.env.FIREBASE_DATABASE_EMULATOR_HOST).toBe(`${gone.host}:${gone.port}`);
  });

  test('must be a host and a port', async () => {
    vi.stubEnv('FIREBASE_DATABASE_EMULATOR_HOST', 'http://127.0.0.1:9000');
    await expect(startFirebaseEmulator()).rejects.toThrow('must be host:port');
  });
});
