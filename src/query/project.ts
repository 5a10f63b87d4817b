import { childOf, isList, isPlainObject, type Fields, type Path, type Row } from '../base/values.js';
import type { Field } from './criteria.js';

/** Makes a record of some of the fields of another. The values are shared with it, not copied. */
export type Projection = (record: Row) => Row;

export function selecting(fields: readonly Field[]): Projection {
  return (record) => {
    const picked: Row = { id: record.id };
    for (const { path } of fields) copyPath(record, picked, path);
    return picked;
  };
}

export function omitting(fields: readonly Field[]): Projection {
  return (record) => fields.reduce((rest, { path }) => withoutPath(rest, path) as Row, { ...record });
}

function copyPath(source: Fields, target: Fields, [key = '', ...rest]: Path): void {
  const value = childOf(source, key);
  if (value === undefined || childOf(target, key) === value) return;
  if (rest.length === 0 || value === null) target[key] = value;
  else if (isPlainObject(value)) copyPath(value, (target[key] = childOf(target, key) ?? {}) as Fields, rest);
}

function withoutPath(value: unknown, path: Path): unknown {
  // What is omitted is often a secret, so it goes from every element where an array lies on the way.
  if (isList(value)) return value.map((element) => withoutPath(element, path));
  const [key = '', ...rest] = path;
  if (childOf(value, key) === undefined) return value;
  const { [key]: child, ...others } = value as Fields;
  return rest.length === 0 ? others : { ...(value as Fields), [key]: withoutPath(child, rest) };
}
