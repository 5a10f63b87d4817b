import type { Path, Row } from '../base/values.js';
import type { Criteria, Field, View } from '../query/criteria.js';
import type { Dialect, Entry, Identity } from '../query/dialect.js';
import type { Change } from '../records/changes.js';

/** How records, ids and filters map to what is stored. None of it talks to the server. */
export interface RecordModel {
  readonly dialect: Dialect;
  /** Tells a user what an id looks like. */
  readonly idRule: string;
  /** `undefined` if no record can have that id. */
  identify(id: string): Identity | undefined;
  /** For an id that `identify` refuses, but that another program may have stored. */
  identifyForeign?(id: string): Identity | undefined;
  /** Where a record's field lies in an entry's data, if that can be elsewhere. */
  storedField?(field: Field): Field;
  /** A fresh id, if this driver makes ids itself. */
  newIdentity(): Identity | undefined;
  /** Refuses a patch that could apply to no record. */
  checkChanges(changes: readonly Change[]): void;
  /** Checks the fields, and turns the operands into stored values. The other parts take criteria in that form. */
  prepare(criteria: Criteria, selected: readonly Field[]): Criteria;
  /** A fresh copy of the record, as users see it. A field outside `view` may be left out, and cannot make this fail. */
  present(entry: Entry, view?: View): Row;
  /** This machine's time, as a record would show it at `path`. A schema sees it in the place of `serverTime()`. */
  localTime?(path: Path): Date | number;
}
