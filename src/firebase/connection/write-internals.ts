// What patches rely on and the Firebase SDK does not promise. Each has a test in
// test/firebase/write-internals.test.ts, which fails by name when a release of the SDK changes it.
import type { Reference } from 'firebase-admin/database';

/** The status is `'ok'`, `'datastale'`, `'disconnect'` or the name of a refusal. */
export type OnAnswer = (status: string, reason?: unknown) => void;

/** The SDK's own connection. It writes what it is given, and tells neither the cache nor any listener. */
export interface SdkWriter {
  /** Replaces the value at `path`, if the one that the server holds has that hash. */
  put(path: string, node: unknown, onAnswer: OnAnswer, hash: string): void;
  /** A multi-path update. */
  merge(path: string, values: object, onAnswer: OnAnswer): void;
}

interface Server extends Partial<SdkWriter> {
  listen?: (query: unknown, hashOfCache: () => string, ...rest: unknown[]) => void;
}

/** It has the form of a hash, and no data has it, so the server answers a listen with all of the data. */
const HASH_OF_NO_DATA = Buffer.alloc(20).toString('base64');
const mended = new WeakSet<Server>();

function serverOf(ref: Reference): Server | undefined {
  return (ref as { _delegate?: { _repo?: { server_?: Server } } })._delegate?._repo?.server_;
}

/** `undefined` for a release of the SDK that has moved it. */
export function sdkWriterOf(ref: Reference): SdkWriter | undefined {
  const server = serverOf(ref);
  const takesHash = server?.put?.length === 4;
  return takesHash && typeof server.merge === 'function' ? (server as SdkWriter) : undefined;
}

/**
 * With each listen the SDK sends a hash of what it has cached, and it throws if that holds text which is cut inside a
 * character. The listen is then never sent, and on a new socket nothing else is either.
 */
export function keepListensFromThrowing(ref: Reference): void {
  const server = serverOf(ref);
  if (!server?.listen || mended.has(server)) return;
  mended.add(server);
  const listen = server.listen.bind(server);
  server.listen = (query, hashOfCache, ...rest) => listen(query, () => hashOrNone(hashOfCache), ...rest);
}

function hashOrNone(hashOfCache: () => string): string {
  try {
    return hashOfCache();
  } catch {
    return HASH_OF_NO_DATA;
  }
}
