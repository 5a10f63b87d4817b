import { createHash } from 'node:crypto';
import { invalid, type Fault } from '../base/fault.js';
import { canonical } from './canonical.js';
import { describeSort, type Criteria, type Position } from './criteria.js';
import type { Dialect } from './dialect.js';

// A stored format: base64url of a version byte, a checksum, and the position as its dialect packs it.
// A cursor with no position stands for an end of the result: the start as `after`, and the end as `before`.
const VERSION = 1;
const CHECKSUM_BYTES = 8;
const MAX_LENGTH = 65_536;

type CursorKey = 'after' | 'before';

/** Makes and reads the page cursors of one query. The checksum ties a cursor to that query; it is not a signature. */
export class Cursors {
  readonly #query: string;
  readonly #length: number;

  constructor(
    repository: string,
    { where, sort }: Criteria,
    private readonly dialect: Dialect,
  ) {
    this.#query = JSON.stringify([repository, canonical(where), describeSort(sort)]);
    this.#length = sort.length;
  }

  encode(position: Position | undefined): string {
    return this.#seal(position ? this.dialect.pack(position) : new Uint8Array());
  }

  decode(cursor: unknown, key: CursorKey): Position | undefined {
    if (typeof cursor !== 'string' || cursor.length > MAX_LENGTH) throw damaged(key);
    const packed = Buffer.from(cursor, 'base64url').subarray(1 + CHECKSUM_BYTES);
    if (this.#seal(packed) !== cursor) throw damaged(key);
    if (packed.length === 0) return undefined;
    try {
      const position = this.dialect.unpack(packed);
      if (position.length === this.#length) return position;
    } catch (error) {
      throw damaged(key, error);
    }
    throw damaged(key);
  }

  #seal(packed: Uint8Array): string {
    const checksum = createHash('sha256').update(this.#query).update(packed).digest().subarray(0, CHECKSUM_BYTES);
    return Buffer.concat([Buffer.of(VERSION), checksum, packed]).toString('base64url');
  }
}

function damaged(key: CursorKey, cause?: unknown): Fault {
  const source = key === 'after' ? '"next" of the previous page' : '"previous" of the following page';
  const wayOut = `Pass the ${source}, with the same "where" and "orderBy", in the same scope`;
  return invalid(key, `is damaged, or comes from another query. ${wayOut}`, cause);
}
