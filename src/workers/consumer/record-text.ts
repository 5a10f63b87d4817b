// A record as JSON with sorted keys, so that equal records have one text. It is a stored format. What JSON lacks is an
// object with one key that starts with `$`, and a key of the record's own that starts so gets a second.
import { types } from 'node:util';
import { isList, isPlainObject, type Fields, type Row } from '../../base/values.js';

export function textOf(value: unknown): string {
  if (typeof value === 'number') return Number.isFinite(value) ? `${value}` : `{"$number":"${value}"}`;
  if (typeof value === 'bigint') return `{"$bigint":"${value}"}`;
  if (typeof value !== 'object' || value === null) return JSON.stringify(value) ?? 'null';
  if (isList(value)) return `[${Array.from(value, textOf).join()}]`;
  if (isPlainObject(value)) return textOfFields(value, 'id' in value);
  if (types.isDate(value)) return `{"$date":${textOf(value.getTime())}}`;
  if (types.isUint8Array(value)) return `{"$bytes":"${Buffer.from(value).toString('base64')}"}`;
  if (types.isRegExp(value)) return `{"$regex":${textOf([value.source, value.flags])}}`;
  return textOf(JSON.parse(JSON.stringify(value)));
}

/** The records of a collection mostly have the same keys, and sorting and quoting those is half of the work. */
let last: { readonly keys: readonly string[]; readonly sorted: readonly (readonly [string, string])[] } | undefined;

/** `isRoot` is a guess that these are the fields of a record, and so worth remembering. It never changes the text. */
function textOfFields(fields: Fields, isRoot: boolean): string {
  const keys = Object.keys(fields);
  const isSame = isRoot && last?.keys.length === keys.length && last.keys.every((key, index) => key === keys[index]);
  const sorted = (isSame && last?.sorted) || keys.toSorted().map((key) => [key, labelOf(key)] as const);
  if (isRoot && !isSame) last = { keys, sorted };
  let text = '';
  for (const [key, label] of sorted) if (fields[key] !== undefined) text += (text && ',') + label + textOf(fields[key]);
  return `{${text}}`;
}

function labelOf(key: string): string {
  return `${JSON.stringify(key.startsWith('$') ? `$${key}` : key)}:`;
}

export function recordIn(text: string): Row {
  return JSON.parse(text, (_, value: unknown) => (isPlainObject(value) ? revive(value) : value)) as Row;
}

function revive(fields: Fields): unknown {
  const { $number, $bigint, $date, $bytes, $regex } = fields;
  if ($number !== undefined) return Number($number);
  if ($bigint !== undefined) return BigInt($bigint as string);
  if ($date !== undefined) return new Date($date as number);
  if ($bytes !== undefined) return Buffer.from($bytes as string, 'base64');
  if ($regex !== undefined) return new RegExp(...($regex as [string, string]));
  return Object.fromEntries(Object.entries(fields).map(([key, value]) => [key.replace(/^\$/, ''), value]));
}
