import type { mongo } from 'mongoose';
import { Fault } from '../../base/fault.js';
import type { Fields } from '../../base/values.js';
import type { Ticket } from '../connection/cancel.js';
import { isPassing, toFault } from '../connection/faults.js';
import { DECODING, type Remote } from '../connection/remote.js';
import type { Session } from '../connection/sdk.js';
import { hangUp } from './document-cursor.js';

interface CursorReply {
  readonly cursor: { readonly id: unknown; readonly firstBatch?: Fields[]; readonly nextBatch?: Fields[] };
}

/** The options that mean the same as fields of the command. */
const CLAUSES = new Set(['sort', 'projection', 'skip', 'limit', 'maxTimeMS', 'collation', 'comment']);
const READ_APART = new Set(['session', 'readPreference', 'readConcern', ...Object.keys(DECODING)]);

/** The driver's options as fields of a `find` command. `undefined` if only the driver's own cursor can honour them. */
export function clausesOf({ collection }: Remote, options: mongo.FindOptions): Fields | undefined {
  const { session, readPreference = collection.readPreference, readConcern = collection.readConcern } = options;
  const mode = typeof readPreference === 'object' ? readPreference.mode : (readPreference ?? 'primary');
  if (session?.inTransaction() || mode !== 'primary' || collection.timeoutMS !== undefined) return undefined;
  const clauses: Fields = {};
  for (const name in options) {
    if (CLAUSES.has(name)) clauses[name] = (options as Fields)[name];
    else if (!READ_APART.has(name)) return undefined;
  }
  const level = typeof readConcern === 'object' ? readConcern.level : readConcern;
  if (level) clauses.readConcern = { level };
  return clauses;
}

/** Sends a `find` or a `getMore` to the primary. Unlike its own cursor, the driver does not retry it. */
export function sendCommand(remote: Remote, command: Fields, ticket?: Ticket, session?: Session): Promise<CursorReply> {
  const options: mongo.RunCommandOptions = { readPreference: 'primary' };
  Object.assign(options, remote.collection.bsonOptions, DECODING, hangUp(ticket));
  if (session) options.session = session;
  return remote.link.db.command(command, options) as Promise<CursorReply>;
}

/** Throws the error of a command, unless an ordinary read should stand in for the retry that the driver would make. */
export function checkWorthRetrying(remote: Remote, error: unknown, ticket: Ticket | undefined): void {
  const fault = toFault(error, remote.link.address, false);
  // After a timeout there is no time left.
  if (!isPassing(fault) || (fault instanceof Fault && fault.code === 'timeout')) throw error;
  ticket?.proceed();
}
