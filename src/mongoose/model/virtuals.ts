import type { Schema } from 'mongoose';
import { rejected, withoutValue } from '../../base/fault.js';
import type { Path } from '../../base/values.js';
import { virtualOf } from '../connection/schema-internals.js';
import type { AnyDocument } from '../connection/sdk.js';
import { knownPlaces, layoutOf, rootPlace, variantsOf } from './layout.js';

export interface Virtual {
  readonly isWritable: boolean;
  /** The path of the field that it is another name for. */
  readonly aliasOf: Path | undefined;
}

/** The virtual that a path names: of the model, of a subdocument on the way, or of a discriminator of either. */
export function virtualAt(schema: Schema, path: Path): Virtual | undefined {
  const root = rootPlace(layoutOf(schema));
  const places = [root, ...knownPlaces(root, path)];
  if (places.length > path.length && places.at(-1)?.type) return undefined;
  const depth = places.slice(0, path.length).findLastIndex(({ layout }) => layout?.schema);
  const owner = places[depth]?.layout?.schema as Schema;
  const found = [owner, ...variantsOf(owner)].map((each) => virtualOf(each, path.slice(depth).join('.'))).find(Boolean);
  return found && { ...found, aliasOf: found.aliasOf && [...path.slice(0, depth), ...found.aliasOf] };
}

/** A setter may call `invalidate()`, which only the validation of a whole document takes note of. */
export function checkInvalidated({ errors }: AnyDocument): void {
  const issues = Object.entries((errors ?? {}) as Record<string, Error & { value?: unknown }>)
    .filter(([, { name }]) => name !== 'CastError')
    .map(([path, { message, value }]) => ({ path, message: withoutValue(message, value) }));
  if (issues.length > 0) throw rejected('the model', issues);
}
