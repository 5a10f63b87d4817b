import { createRequire } from 'node:module';
import os from 'node:os';
import type { mongo } from 'mongoose';
import { missingPeer } from '../missing-peer.js';

export type Launcher = typeof import('mongodb-memory-server');

/** Loads the optional peer on first use, so that those who only want the Firebase emulator need not install it. */
export async function loadLauncher(): Promise<Launcher> {
  try {
    return await import('mongodb-memory-server');
  } catch (error) {
    throw missingPeer('mongodb-memory-server', 'startMongoEmulator', error);
  }
}

/** A client of the launcher's own MongoDB driver. That is looked up from the launcher, as pnpm and Yarn hide it from everyone else. */
export function createClient(uri: string): mongo.MongoClient {
  const launcher = createRequire(import.meta.url).resolve('mongodb-memory-server');
  const load = createRequire(createRequire(launcher).resolve('mongodb-memory-server-core'));
  const { MongoClient } = load('mongodb') as typeof mongo;
  const { version } = load('mongodb/package.json') as { version: string };
  // From 7.6 the driver gets `os` by `import()`, which Jest refuses, unless it is handed in. Older ones may reject the option.
  const importsOs = version.localeCompare('7.6', 'en', { numeric: true }) >= 0;
  return new MongoClient(uri, importsOs ? { runtimeAdapters: { os } } : {});
}
