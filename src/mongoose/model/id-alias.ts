import { Fault, invalid } from '../../base/fault.js';
import { ID, type Field } from '../../query/criteria.js';
import type { Fields, Path } from '../../base/values.js';
import { driverErrorOf } from '../connection/faults.js';
import type { AnyModel } from '../connection/sdk.js';
import { layoutOf, placesAlong } from './layout.js';

/** A record's `id` is its `_id`, so a stored field that is itself called `id` needs another name in records. */
export class IdAlias {
  /** With no `name`, every method gives back what it is given. */
  constructor(
    model: AnyModel,
    readonly name: string | undefined,
  ) {
    if (name === undefined) return;
    const root = layoutOf(model.schema);
    if (!placesAlong(root, ['id']))
      throw invalid('idAlias', `is set, but the model ${model.modelName} has no field called "id". Leave it out`);
    if (placesAlong({ ...root, isOpen: false }, [name]))
      throw invalid('idAlias', `names a field that the model ${model.modelName} has already. Choose another name`);
  }

  storedPath(path: Path): Path {
    return this.name !== undefined && path[0] === this.name ? ['id', ...path.slice(1)] : path;
  }

  recordPath(path: Path): Path {
    return this.name !== undefined && path[0] === 'id' ? [this.name, ...path.slice(1)] : path;
  }

  /** It keeps the name that the caller used, for messages. */
  storedField(field: Field): Field {
    const path = this.storedPath(field.path);
    return field === ID || path === field.path ? field : { name: field.name, path };
  }

  storedFields(data: Fields): Fields {
    return this.name === undefined ? data : renamed(data, this.name, 'id');
  }

  recordFields(stored: Fields): Fields {
    return this.name === undefined ? stored : renamed(stored, 'id', this.name);
  }

  /** Mongoose and the server call the field `id`, which a caller would take for the id of the record. */
  inError(error: unknown): unknown {
    const { name } = this;
    if (name === undefined || !(error instanceof Fault) || !blamesStoredId(error)) return error;
    const issues = error.details.issues?.map((issue) => {
      return { ...issue, path: this.recordPath(issue.path.split('.')).join('.') };
    });
    const message = error.message.replace(/"id(?=[".])/g, () => `"${name}`);
    return new Fault(error.code, message, { ...error.details, issues });
  }
}

function renamed(fields: Fields, from: string, to: string): Fields {
  const entries = Object.entries(fields).filter(([key]) => key !== to);
  return Object.fromEntries(entries.map(([key, value]) => [key === from ? to : key, value]));
}

function blamesStoredId(fault: Fault): boolean {
  const cause = (driverErrorOf(fault) ?? fault.details.cause ?? {}) as Error & Record<string, Fields | undefined>;
  const paths = [...Object.keys(cause.errors ?? cause.keyPattern ?? {}), cause.path as unknown];
  if (paths.some((path) => typeof path === 'string' && /^id(\.|$)/.test(path))) return true;
  // The duplicate of a bulk write has its fields only in the message.
  return !cause.keyPattern && /dup key: \{(.*,)? id[:.]/s.test(cause.message ?? '');
}
