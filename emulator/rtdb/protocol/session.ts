import { isJsonObject, type JsonObject } from '../json.js';
import { filters, type Query } from '../query/query.js';
import { invalid, invalidToken, Refusal } from '../refusal.js';
import { actingAs, ADMIN, type Identity, SIGNED_OUT, userOfToken } from '../store/identity.js';
import type { Client } from '../store/listeners.js';
import type { Namespace } from '../store/namespace.js';
import { describeUpdate } from '../store/recorder.js';
import type { Operation } from '../store/request-log.js';
import { setAt, updateAt, type Write } from '../store/write.js';
import { hashOf } from '../tree/hash.js';
import { parsePath, type Path } from '../tree/path.js';
import { toJson, WIRE } from '../tree/to-json.js';
import { DisconnectWrites } from './disconnect-writes.js';
import { Listens } from './listens.js';
import { parseWireQuery } from './wire-query.js';

const NOTHING = '""';
const STALE = 'The transaction had not seen the latest data. The SDK tries again.';

function pathOf({ p }: JsonObject): Path {
  if (typeof p !== 'string') throw invalid('The request has no path');
  return parsePath(p);
}

function dataOf({ d }: JsonObject): unknown {
  if (d === undefined) throw invalid('The request has no data');
  return d;
}

function operationOf(action: 'p' | 'm', { d, h }: JsonObject): Operation {
  if (h !== undefined) return 'transaction';
  if (action === 'm') return 'update';
  return d === null ? 'remove' : 'set';
}

/** The requests of one connected client, and the state that they build up: who it is and what it listens to. */
export class Session implements Client {
  readonly number: number;
  readonly #namespace: Namespace;
  readonly #listens: Listens;
  readonly #disconnectWrites = new DisconnectWrites();
  #identity = SIGNED_OUT;

  constructor(namespace: Namespace, send: (message: string) => void) {
    this.number = namespace.recorder.nextClient();
    this.#namespace = namespace;
    this.#listens = new Listens(namespace, this, send);
  }

  get identity(): Identity {
    return this.#identity;
  }

  /**
   * Carries out a request and gives the JSON of its answer. The events that it causes are sent before that.
   *
   * @param bytes The size of its message.
   */
  perform(action: string, body: JsonObject, bytes: number): string {
    switch (action) {
      case 'g':
        return this.#get(pathOf(body), parseWireQuery(body.q));
      case 'q':
        return this.#listens.start(pathOf(body), body.q, body.t) ? '{}' : '{"w":["no_index"]}';
      case 'n':
        this.#listens.stop(pathOf(body), body.q);
        return NOTHING;
      case 'p':
      case 'm':
        return this.#recordWrite(operationOf(action, body), body, bytes, action === 'p' ? setAt : updateAt);
      case 'o':
      case 'om':
        return this.#recordWrite('onDisconnect', body, bytes, action === 'o' ? setAt : updateAt);
      case 'oc':
        this.#disconnectWrites.cancel(pathOf(body));
        return NOTHING;
      case 'auth':
        return this.#become(userOf(body));
      case 'gauth':
        return this.#become(adminOf(body));
      case 'unauth':
        this.#become(SIGNED_OUT);
        return '"unauthenticated"';
      // Usage statistics and App Check, of which the JavaScript SDK misspells one.
      case 's':
      case 'appcheck':
      case 'unappcheck':
      case 'unappeck':
        return NOTHING;
      default:
        throw invalid(`Unknown action ${JSON.stringify(action)}`);
    }
  }

  close(): void {
    this.#listens.stopAll();
    this.#namespace.writeOnDisconnect(this.#identity, this.#disconnectWrites.remaining());
  }

  #get(path: Path, query: Query | undefined): string {
    return this.#namespace.recorder.record({ identity: this.#identity, operation: 'read', path, query }, (notes) => {
      const json = toJson(this.#namespace.read(this.#identity, path, query), WIRE);
      if (!query || !filters(query)) this.#listens.noteUnfilteredData(path);
      notes.bytes = Buffer.byteLength(json);
      return json;
    });
  }

  #recordWrite(operation: Operation, body: JsonObject, bytes: number, parse: typeof setAt): string {
    const path = pathOf(body);
    this.#namespace.recorder.record({ identity: this.#identity, operation, path }, (notes) => {
      notes.bytes = bytes;
      const write = parse(path, dataOf(body));
      notes.detail = describeUpdate(write);
      if (operation === 'onDisconnect') this.#writeOnDisconnect(write);
      else this.#write(write, body.h);
    });
    return NOTHING;
  }

  /** @param expectedHash Given by a transaction. It is tested before the write rules, which must judge real data only. */
  #write(write: Write, expectedHash: unknown): void {
    if (expectedHash !== undefined && expectedHash !== hashOf(this.#namespace.read(this.#identity, write.path))) {
      throw new Refusal('datastale', 'Transaction ETag does not match', STALE);
    }
    this.#namespace.write(this.#identity, write);
  }

  #writeOnDisconnect(write: Write): void {
    this.#namespace.check(this.#identity, write);
    this.#disconnectWrites.add(write);
  }

  #become(identity: Identity): string {
    const answer = JSON.stringify({ auth: identity.auth, expires: null });
    this.#identity = identity;
    this.#listens.recheckAll();
    return answer;
  }
}

function userOf({ cred }: JsonObject): Identity {
  const user = typeof cred === 'string' ? userOfToken(cred) : undefined;
  if (!user) throw invalidToken();
  return user;
}

/** As in Google's emulator, any access token makes an admin. The other fields carry `databaseAuthVariableOverride`. */
function adminOf({ cred, noauth, authvar }: JsonObject): Identity {
  if (typeof cred !== 'string' || cred === '') throw invalidToken();
  if (noauth === true) return SIGNED_OUT;
  if (authvar === undefined) return ADMIN;
  if (!isJsonObject(authvar)) throw invalid('Invalid auth variable override.');
  return actingAs(authvar);
}
