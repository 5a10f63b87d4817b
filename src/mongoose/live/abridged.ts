// The server leaves out large values, so that a change costs little unless a query turns out to need them.
import { isList, type Fields } from '../../base/values.js';

/** Some fields as they are, or else as a list in which a large value is missing from its pair. */
export type Abridged = Fields | readonly { readonly k: string; readonly v?: unknown }[];

const VALUE_BYTES = 256;
const DOCUMENT_BYTES = 2048;

/** Stands for a value that has been left out. */
export const CUT = Symbol('cut');

/** The expression for a document, which stays whole if it is small. The fields in `kept` are never cut. */
export function abridgeDocument(source: string, kept: readonly string[] = []): Fields {
  return unlessSmall(source, abridgeFields(source, kept), DOCUMENT_BYTES);
}

export function abridgeFields(source: string, kept: readonly string[] = []): Fields {
  const isKept = { $or: [{ $in: ['$$this.k', { $literal: kept }] }, fits('$$this', VALUE_BYTES)] };
  return { $map: { input: { $objectToArray: source }, in: { $cond: [isKept, '$$this', { k: '$$this.k' }] } } };
}

/** An object that is small, or missing, stays as it is, which is also the least work for the server. */
export function unlessSmall(source: string, abridged: Fields, bytes = VALUE_BYTES): Fields {
  return { $cond: [fits(source, bytes), source, abridged] };
}

function fits(source: string, bytes: number): Fields {
  return { $lte: [{ $bsonSize: source }, bytes] };
}

export function pairsOf(fields: Abridged): [name: string, value: unknown][] {
  return isCut(fields) ? fields.map((pair) => [pair.k, 'v' in pair ? pair.v : CUT]) : Object.entries(fields);
}

export function isCut(fields: Abridged): fields is Exclude<Abridged, Fields> {
  return isList(fields);
}
