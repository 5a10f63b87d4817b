// What a consumer stores, as JSON in a driver's texts. These are stored formats, and the head has their number.
import { hash } from 'node:crypto';
import { Fault } from '../../base/fault.js';
import type { Collection } from '../../core/collection.js';
import type { QueryTree } from '../../core/relations/query-tree.js';
import { newerFormat } from '../../driver/leases.js';
import { canonical } from '../../query/canonical.js';
import type { Field } from '../../query/criteria.js';
import { parseWhere } from '../../query/parse-where.js';

export const FORMAT = 1;

/** The one value that instances compete for. It is only ever replaced by someone who has seen it as it is. */
export interface Head {
  readonly format: number;
  /** For people who look into the database. */
  readonly source: string;
  /** New for each first use of the name. Rows and pages lie under it. */
  readonly epoch: string;
  readonly version: number;
  /** The signature of the query. */
  readonly query: string;
  readonly term: number;
  readonly holder?: string | undefined;
  /** The holder's own lease, in milliseconds. */
  readonly lease: number;
  /** Counts the renewals. Other instances go by that, and only `consumerStatus` by the server's time. */
  readonly beat: number;
  readonly renewedAt: number;
  /** Every change before this position is in a row or a page. */
  readonly position?: string | undefined;
  /** Under `initial: false`, until the records that were there have their rows. */
  readonly isSeeding?: true | undefined;
  readonly isIdle?: true | undefined;
}

/** One state of one record, as a mark or a row has it. Its term and its serial number make the handler's `key`. */
export interface Version {
  readonly term: number;
  readonly serial: number;
  /** The fingerprint of the record. Absent if it has been removed. */
  readonly print?: string | undefined;
  /** Only with the option `previous`. */
  readonly record?: string | undefined;
}

/** Says that a record has to be looked at. With an `event`, a handler may have run, so one must run again. */
export interface Mark {
  readonly id: string;
  readonly event?: (Version & { readonly isAdded?: true | undefined }) | undefined;
  readonly failure?: { readonly attempt: number; readonly message: string } | undefined;
}

export function digest(text: string): string {
  return hash('sha256', text, 'base64url').slice(0, 16);
}

/** Each scope has a consumer of its own under one name. */
export function addressOf({ driver, scope }: Collection, name: string): string {
  return `${name}~${digest(JSON.stringify([driver.workers.source, canonical(scope.asked)]))}`;
}

/** A digest, since a filter may name the value of a hidden field. A newly hidden field has to leave the stored copies. */
export function signatureOf({ select, omit, collection }: QueryTree, where: unknown, hasPrevious: boolean): string {
  const hidden = hasPrevious && collection.hidden?.fields.length ? [namesOf(collection.hidden.fields)] : [];
  return digest(JSON.stringify([canonical(parseWhere(where)), namesOf(select), namesOf(omit), hasPrevious, ...hidden]));
}

export function namesOf(fields: readonly Field[] | undefined): string[] | undefined {
  return fields && [...new Set(fields.map(({ name }) => name))].sort();
}

/** Under a schema a fingerprint has two digests, and it is enough that one is the same. */
export function samePrint(a: string | undefined, b: string | undefined): boolean {
  return a === b || (a !== undefined && b !== undefined && a.split('.').some((part) => b.split('.').includes(part)));
}

export function parseHead(text: string | undefined, name: string): Head | undefined {
  if (text === undefined) return undefined;
  const what = `the state of the consumer "${name}"`;
  const head = parse(text) as Partial<Head> | null;
  if (typeof head?.format !== 'number') throw new Fault('invalid', `${what} is damaged. Use another name`);
  if (head.format > FORMAT) throw newerFormat(what, head.format, FORMAT);
  return head as Head;
}

/** The last version of a record that has been handled. There is one for each match, so it is short. */
export function rowText({ term, serial, print, record }: Version): string {
  return `[${term},${serial},"${print}"${record === undefined ? '' : `,${JSON.stringify(record)}`}]`;
}

export function parseRow(text: string): Version {
  const [term, serial, print, record] = JSON.parse(text) as [number, number, string, string?];
  return { term, serial, print, record };
}

/** A page is a list of marks. It is never changed, and its key sorts by when it was written. */
export function pageKey(term: number, serial: number): string {
  return `${String(term).padStart(10, '0')}-${String(serial).padStart(12, '0')}`;
}

export const LAST_PAGE = '~';

export function parsePage(text: string): Mark[] {
  return JSON.parse(text) as Mark[];
}

export function laterOf<T extends Version>(a: T | undefined, b: T | undefined): T | undefined {
  return a && b && (b.term - a.term || b.serial - a.serial) > 0 ? b : (a ?? b);
}

function parse(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return null;
  }
}
