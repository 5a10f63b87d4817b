import { describe, invalid } from '../../base/fault.js';
import { parseField } from '../../query/criteria.js';
import { getOrCreate, isPlainObject, type Path } from '../../base/values.js';

/** How a field is stored, where JSON or RTDB would lose its type. */
export type FieldKind = 'date' | 'isoDate' | 'list' | 'map';

const KINDS: readonly unknown[] = ['date', 'isoDate', 'list', 'map'];
const ANY_KEY = '*';

/** The `fields` option, as a tree. */
export class Declaration {
  kind: FieldKind | undefined;
  readonly children = new Map<string, Declaration>();
  /** The lists and maps directly below, which read as empty when they are absent. */
  readonly containers: [key: string, kind: 'list' | 'map'][] = [];

  static parse(fields: unknown = {}): Declaration {
    if (!isPlainObject(fields)) throw invalid('fields', `must be an object, not ${describe(fields)}`);
    const root = new Declaration();
    for (const [name, kind] of Object.entries(fields)) {
      if (!KINDS.includes(kind)) throw invalid(name, `must be declared as one of ${KINDS.join(', ')}`);
      if (name === 'id') throw invalid(name, 'is always a string, and cannot be declared');
      const { path } = parseField(name, 'fields');
      const parent = path.slice(0, -1).reduce(below, root);
      const key = path.at(-1) ?? '';
      below(parent, key).kind = kind as FieldKind;
      if (key !== ANY_KEY && (kind === 'list' || kind === 'map')) parent.containers.push([key, kind]);
    }
    return root;
  }

  get isDate(): boolean {
    return this.kind === 'date' || this.kind === 'isoDate';
  }

  get element(): Declaration {
    return this.child(ANY_KEY);
  }

  child(key: string): Declaration {
    return this.children.size === 0 ? UNDECLARED : (this.children.get(key) ?? this.children.get(ANY_KEY) ?? UNDECLARED);
  }

  at(path: Path): Declaration {
    return path.reduce<Declaration>((node, key) => node.child(key), this);
  }

  /** The first list that a path leads into, as `items.0.sku` does into `items`. Its elements may be stored under any keys. */
  listAbove(path: Path): Path | undefined {
    const depth = path.findIndex((_, length) => this.at(path.slice(0, length)).kind === 'list');
    return depth < 0 ? undefined : path.slice(0, depth);
  }
}

const UNDECLARED = new Declaration();

function below(node: Declaration, key: string): Declaration {
  return getOrCreate(node.children, key, () => new Declaration());
}
