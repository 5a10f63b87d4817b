// The core has checked the input. But a virtual, an alias or a hook can set any field, so what comes of it is checked too.

import { invalid } from '../../../base/fault.js';
import { isPlainObject, overlap, valueAt, type Fields, type Path } from '../../../base/values.js';
import { conjuncts, type Field } from '../../../query/criteria.js';
import { divertModel, type Commands } from '../../connection/document-internals.js';
import type { AnyModel } from '../../connection/sdk.js';
import type { Store } from '../../model/store.js';
import type { Job } from '../route.js';

type Scoped = Pick<Job, 'store' | 'scope'>;

/** The model, for a bulk write whose documents or operations `check` sees as they are about to be sent. */
export function checkingEach({ model }: Store, check: (each: Fields, position: number) => void): AnyModel {
  return divertModel(model, (real) => {
    const checked = (name: string): [string, Commands[string]] => [
      name,
      async (all, ...rest) => {
        (all as unknown as Fields[]).forEach(check);
        return (real[name] as Commands[string]).call(real, all, ...rest);
      },
    ];
    return Object.fromEntries(['insertMany', 'bulkWrite'].map(checked));
  });
}

/** For a new document. */
export function checkInScope({ store, scope }: Scoped, document: Fields): void {
  for (const test of conjuncts(scope))
    if (test.kind === 'in' && !holds(store, document, test.field.path, test.values)) throw leavesScope(test.field);
}

/** For an update as Mongoose sends it. */
export function checkStaysInScope({ store, scope }: Scoped, update: Fields): void {
  for (const test of conjuncts(scope)) {
    if (test.kind !== 'in') continue;
    const { field, values } = test;
    for (const [operator, fields] of Object.entries(update)) {
      for (const [name, operand] of Object.entries(isPlainObject(fields) ? fields : {})) {
        const path = name.split('.');
        const renamed = operator === '$rename' ? String(operand).split('.') : path;
        if (!overlap(path, field.path) && !overlap(renamed, field.path)) continue;
        const isAssigned = /^\$(set|setOnInsert|unset)$/.test(operator) && path.length <= field.path.length;
        const value = operator === '$unset' ? null : operand;
        if (!isAssigned || !holds(store, value, field.path.slice(path.length), values)) throw leavesScope(field);
      }
    }
  }
}

/** Mongoose's own classes, such as subdocuments, show what they store only once they have been serialised. */
function holds({ model, dialect }: Store, holder: unknown, path: Path, values: readonly unknown[]): boolean {
  if (values.includes(valueAt(holder, path))) return true;
  const { BSON } = model.base.mongo;
  const [top] = path;
  const part = top !== undefined && isPlainObject(holder) ? { [top]: holder[top] } : holder;
  const stored = valueAt(BSON.deserialize(BSON.serialize({ part }, { ignoreUndefined: true })).part, path) ?? null;
  return values.some((value) => dialect.compare(value, stored) === 0);
}

function leavesScope({ name }: Field): Error {
  const problem = 'is fixed by the scope or the key, and a setter or a hook of the model gives it another value';
  return invalid(name, `${problem}. Leave out what causes that`);
}
