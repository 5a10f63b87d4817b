// What writes rely on and the Firebase SDK does not promise. Each has a test in
// test/firebase/write-internals.test.ts, which fails by name when a release of the SDK changes it.
import type { Reference } from 'firebase-admin/database';
import type { Fields } from '../../base/values.js';
import { repoOf } from './sdk-internals.js';

/** The status is `'ok'`, `'datastale'`, `'disconnect'` or the name of a refusal. */
export type OnAnswer = (status: string, reason?: unknown) => void;

/** The SDK's own connection. It writes what it is given, and tells neither the cache nor any listener. */
export interface SdkWriter {
  /** Replaces the value at `path`, if the one that the server holds has that hash. */
  put(path: string, node: unknown, onAnswer: OnAnswer, hash: string): void;
  /** A multi-path update. */
  merge(path: string, values: object, onAnswer: OnAnswer): void;
}

/** `undefined` for a release of the SDK that has moved it. */
export function sdkWriterOf(ref: Reference): SdkWriter | undefined {
  const server = repoOf<{ server_: Partial<SdkWriter> }>(ref)?.server_;
  const takesHash = server?.put?.length === 4;
  return takesHash && typeof server.merge === 'function' ? (server as SdkWriter) : undefined;
}

/** The SDK keeps the very object of an update, and sends it again on a new socket. Emptied, it does nothing. */
export function preventResend(values: Fields): void {
  for (const path of Object.keys(values)) delete values[path];
}

/** The status behind an error of the public `update` or `transaction`. The second fails with one word. */
export function statusOf(error: Error & { code?: string }): string {
  // A write of this app has overtaken the transaction, or rivals have.
  return ['set', 'maxretry'].includes(error.message) ? 'datastale' : (error.code ?? error.message);
}
