import type { Schema } from 'mongoose';
import type { Path } from '../../base/values.js';
import { virtualOf } from '../connection/schema-internals.js';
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
