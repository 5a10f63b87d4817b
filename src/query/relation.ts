declare const followed: unique symbol;
declare const loaded: unique symbol;

/** A way from one record to others, for `include`. `Field` is the field of the parent that it follows. */
export class Relation<out Field, out Loaded> {
  declare readonly [followed]: Field;
  declare readonly [loaded]: Loaded;

  /** @internal */
  readonly definition: RelationDefinition;

  /** @internal */
  constructor(definition: RelationDefinition) {
    this.definition = definition;
  }
}

export interface RelationDefinition {
  readonly kind: 'one' | 'listed' | 'many' | 'countOf';
  readonly repository: unknown;
  readonly field: unknown;
  readonly query: unknown;
}
