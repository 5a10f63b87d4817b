import { childOf, isList, isPlainObject, type Fields, type Path, type Row } from '../base/values.js';
import { isIndex, type Field } from './criteria.js';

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
  else if (isPlainObject(value) || (isList(value) && !isIndex(rest[0] ?? '')))
    target[key] = partOf(value, childOf(target, key), rest);
}

/** Adds a path to what has been picked of a container. As in MongoDB, an array keeps only the elements that have fields. */
function partOf(container: Fields | unknown[], picked: unknown, path: Path): unknown {
  if (isList(container)) {
    const elements = container.filter((element) => isPlainObject(element) || isList(element));
    return elements.map((element, index) => partOf(element, childOf(picked, String(index)), path));
  }
  const target = (picked ?? {}) as Fields;
  copyPath(container, target, path);
  return target;
}

function withoutPath(value: unknown, path: Path): unknown {
  // What is omitted is often a secret, so it goes from every element where an array lies on the way.
  if (isList(value)) return value.map((element) => withoutPath(element, path));
  const [key = '', ...rest] = path;
  if (childOf(value, key) === undefined) return value;
  const { [key]: child, ...others } = value as Fields;
  return rest.length === 0 ? others : { ...(value as Fields), [key]: withoutPath(child, rest) };
}
