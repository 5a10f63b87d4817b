import type { Schema } from 'mongoose';
import { warnOnce } from '../../base/warnings.js';
import { countOwnSetters, hasOwnGetters } from '../connection/document-internals.js';
import type { AnyModel } from '../connection/sdk.js';
import { familyOf, remembered, typesOf } from './family.js';

const findings = remembered((schema) => {
  const family = familyOf(schema);
  const types = typesOf(family);
  // The setters of an immutable field are Mongoose's own.
  const converted = types.filter((type) => hasOwnGetters(type) && countOwnSetters(type) > 0 && !type.options.immutable);
  return {
    hasOwnJson: family.some(shapesJson) || types.some(({ options }) => options.transform !== undefined),
    converted: [...new Set(converted.map(({ path }) => `"${path}"`))].join(', '),
  };
});

function shapesJson(schema: Schema): boolean {
  return 'toJSON' in schema.methods || typeof schema.get('toJSON')?.transform === 'function';
}

/** A record is stored data. Where a model's documents show something else, the difference may be a password. */
export function warnOfLeftOut({ schema, modelName, base }: AnyModel, hasHidden: boolean): void {
  const { hasOwnJson, converted } = findings(schema);
  if (!hasHidden && (hasOwnJson || typeof base.get('toJSON')?.transform === 'function')) {
    const problem = "records do not pass through the model's toJSON, so they show whatever that removes";
    const wayOut =
      "Name such fields in the repository's option hidden: ['password'], or set hidden: [] if there are none";
    warnOnce('LIVEREPO_TO_JSON_SKIPPED', modelName, `${problem}. ${wayOut}`);
  }
  if (converted) {
    const problem = `records show ${converted} as stored, with no getter run, but a new value goes through the setter`;
    const wayOut =
      'So in modify() or set(), convert a value as the getter does before you work out the new one from it';
    warnOnce('LIVEREPO_GETTER_SKIPPED', modelName, `${problem}. ${wayOut}, or use update() with increment()`);
  }
}
