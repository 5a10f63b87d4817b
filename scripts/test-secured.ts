// Runs the MongoDB side of the contract suite on a mongod that demands TLS, as a user who has only the `readWrite` role
// on one database. It needs `openssl` on PATH. Arguments go on to vitest.
import { execFileSync, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer, type AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pipeline } from 'node:stream';
import { setTimeout as delay } from 'node:timers/promises';
import { connect } from 'node:tls';
import { fileURLToPath } from 'node:url';
import mongoose, { type mongo } from 'mongoose';
import { findMongod } from '../emulator/mongo/find-mongod.js';
import { LOOPBACK, pickPorts } from '../emulator/mongo/ports.js';
import { makeScratchFolder } from '../emulator/mongo/scratch-folder.js';

const [SET, DATABASE, USER] = ['secured', 'contract', 'service'];
const password = randomBytes(16).toString('hex');
const folder = await makeScratchFolder(join(tmpdir(), 'liverepo-secured-'));
const file = (name: string): string => join(folder.path, name);
const [port = 0] = await pickPorts(1, 0);
const tls = `tls=true&tlsCAFile=${encodeURIComponent(file('cert.pem'))}`;

function makeSecrets(): void {
  const subject = ['-subj', `/CN=${LOOPBACK}`, '-addext', `subjectAltName=IP:${LOOPBACK}`];
  const output = ['-keyout', file('key.pem'), '-out', file('cert.pem')];
  execFileSync('openssl', ['req', '-x509', '-newkey', 'rsa:2048', '-nodes', '-days', '1', ...subject, ...output], {
    stdio: 'pipe',
  });
  writeFileSync(file('server.pem'), Buffer.concat([readFileSync(file('key.pem')), readFileSync(file('cert.pem'))]));
  writeFileSync(file('members.key'), randomBytes(48).toString('base64'), { mode: 0o600 });
}

/** The scratch folder ends the process that its pid file names. */
async function startMongod(): Promise<void> {
  const args = [
    ...['--bind_ip', LOOPBACK, '--port', String(port), '--replSet', SET, '--nounixsocket'],
    ...['--dbpath', folder.path, '--pidfilepath', file('mongod.pid'), '--oplogSize', '512'],
    ...['--auth', '--keyFile', file('members.key')],
    ...['--tlsMode', 'requireTLS', '--tlsCertificateKeyFile', file('server.pem'), '--tlsCAFile', file('cert.pem')],
    '--tlsAllowConnectionsWithoutCertificates',
  ];
  spawn((await findMongod()).path, args, { stdio: 'ignore' }).unref();
}

async function withClient(credentials: string, work: (client: mongo.MongoClient) => Promise<void>): Promise<void> {
  const client = new mongoose.mongo.MongoClient(
    `mongodb://${credentials}${LOOPBACK}:${port}/?directConnection=true&${tls}`,
  );
  await work(client).finally(() => client.close());
}

/** A server with no users lets a client on its own machine start the replica set, and make the first user. */
async function createUsers(): Promise<void> {
  await withClient('', async (client) => {
    const admin = client.db('admin');
    await admin.command({ replSetInitiate: { _id: SET, members: [{ _id: 0, host: `${LOOPBACK}:${port}` }] } });
    const signal = AbortSignal.timeout(60_000);
    while (!(await admin.command({ hello: 1 })).isWritablePrimary) await delay(50, undefined, { signal });
    await admin.command({ createUser: 'owner', pwd: password, roles: ['userAdminAnyDatabase'] });
  });
  await withClient(`owner:${password}@`, async (client) => {
    await client.db(DATABASE).command({ createUser: USER, pwd: password, roles: ['readWrite'] });
  });
}

/** Tests that drop the answer to a certain command must read the traffic, so their relay sits before the encryption. */
async function startTunnel(): Promise<number> {
  const ca = readFileSync(file('cert.pem'));
  const tunnel = createServer({ noDelay: true }, (client) => {
    pipeline(client, connect({ host: LOOPBACK, port, ca }).setNoDelay(), client, () => {});
  });
  await once(tunnel.listen(0, LOOPBACK).unref(), 'listening');
  return (tunnel.address() as AddressInfo).port;
}

async function runSuite(tunnelPort: number): Promise<number> {
  const uriAt = (at: number): string => `mongodb://${USER}:${password}@${LOOPBACK}:${at}/${DATABASE}`;
  const env = {
    ...process.env,
    LIVEREPO_TEST_BACKEND: 'mongodb',
    LIVEREPO_TEST_MONGO_URI: `${uriAt(port)}?replicaSet=${SET}&${tls}`,
    LIVEREPO_TEST_MONGO_TUNNEL: uriAt(tunnelPort),
  };
  const args = ['node_modules/vitest/vitest.mjs', 'run', 'test/contract', ...process.argv.slice(2)];
  const cwd = fileURLToPath(new URL('..', import.meta.url));
  const [status] = (await once(spawn(process.execPath, args, { cwd, env, stdio: 'inherit' }), 'exit')) as [
    number | null,
  ];
  return status ?? 1;
}

try {
  makeSecrets();
  await startMongod();
  await createUsers();
  process.exitCode = await runSuite(await startTunnel());
} finally {
  await folder.remove();
}
