import type { Schema, SchemaType } from 'mongoose';
import type { Path } from '../../base/values.js';
import { countOwnSetters } from '../connection/document-internals.js';
import {
  discriminatorOf,
  isRequiredByFunction,
  partsOf,
  userHooksOf,
  validatorsOf,
} from '../connection/schema-internals.js';
import type { AnyModel } from '../connection/sdk.js';
import { familyOf, remembered, typesOf, withInnerTypes } from './family.js';
import { usesThis } from './function-source.js';
import { variantsOf } from './layout.js';

const WRITING_QUERIES = [
  ...(['findOneAndUpdate', 'updateOne', 'updateMany', 'findOneAndReplace', 'replaceOne'] as const),
  ...(['findOneAndDelete', 'deleteOne', 'deleteMany'] as const),
];
const BUILT_IN_VALIDATORS: readonly unknown[] = ['required', 'min', 'max', 'enum', 'minlength', 'maxlength', 'regexp'];

export type WritingQuery = (typeof WRITING_QUERIES)[number];

/** Which middleware a model has. A method that the model replaces counts as a hook. */
export interface Hooks {
  /** Reads must go through the model. */
  readonly onFind: boolean;
  /** Results must be documents, which the hooks may change or drop. */
  readonly afterFind: boolean;
  /** `findById` gives a document that a post hook may have changed. */
  readonly afterFindOne: boolean;
  /** `findOne` or `countDocuments` has hooks that `find` lacks. */
  readonly onFindOneAlone: boolean;
  readonly onCount: boolean;
  /** `countDocuments` has every hook that narrows a `find`. */
  readonly countIsNarrowed: boolean;
  /** `aggregate` has hooks that `find` lacks. */
  readonly onAggregateAlone: boolean;
  readonly onInit: boolean;
  readonly onValidate: boolean;
  readonly onSave: boolean;
  readonly onInsertMany: boolean;
  /** `document.deleteOne()` does more than `Model.deleteOne()`. */
  readonly onDocumentDelete: boolean;
  /** The hooks of each query that writes, but for those that `find` has too: they run when the record is looked up. */
  readonly queries: Readonly<Record<WritingQuery, readonly unknown[]>>;
  /** A validator of the user's or a discriminator needs a document, whatever the hooks. */
  readonly needsDocuments: boolean;
  /** A setter or an `enum` may treat the sum of two increments otherwise than it treats them one by one. */
  readonly judgesEachIncrement: boolean;
  /** Code of the user's, other than a `find` hook, may have to see a record that is being changed. */
  readonly seesChanges: boolean;
  /** Some write runs some of the above. */
  readonly onWrite: boolean;
  readonly replacesSave: boolean;
  readonly replacesOnlyDeleteOne: boolean;
  /** Its documents have a `delete()`, as those of soft-delete plugins do. */
  readonly hasOwnDelete: boolean;
}

export function hooksOf(model: AnyModel): Hooks {
  const { schema } = model;
  const members = familyOf(schema);
  const types = typesOf(members);
  const anywhere = (name: string): boolean => members.some((member) => functionsOf(member, name).length > 0);
  const hasMethod = (name: string): boolean => [schema, ...variantsOf(schema)].some(({ methods }) => name in methods);
  const [find, count] = [functionsOf(schema, 'find'), functionsOf(schema, 'countDocuments')];
  const replacesFind = isReplaced(model, 'find');
  const queries = Object.fromEntries(WRITING_QUERIES.map((name) => [name, ownQueryHooks(model, name, find)]));
  const hooks = {
    onFind: find.length > 0 || replacesFind,
    afterFind: userHooksOf(schema, 'post', 'find').length > 0,
    afterFindOne: userHooksOf(schema, 'post', 'findOne').length > 0,
    onFindOneAlone:
      functionsOf(schema, 'findOne').some((hook) => !find.includes(hook)) ||
      (isReplaced(model, 'findOne') && !replacesFind),
    onCount: count.length > 0 || isReplaced(model, 'countDocuments'),
    countIsNarrowed:
      userHooksOf(schema, 'pre', 'find').every(({ fn }) => count.includes(fn)) &&
      (!replacesFind || isReplaced(model, 'countDocuments')),
    onAggregateAlone: hooksAggregateAlone(model, find),
    onInit: anywhere('init'),
    onValidate: anywhere('validate'),
    onSave: anywhere('save') || hasMethod('save'),
    onInsertMany: anywhere('insertMany') || isReplaced(model, 'insertMany'),
    onDocumentDelete: hasMethod('deleteOne') || members.some((member) => hooksDocumentDelete(member, schema)),
    queries: queries as Record<WritingQuery, unknown[]>,
    needsDocuments: discriminatorOf(schema) !== undefined || types.some(hasOwnValidators),
    judgesEachIncrement: types.some(judgesIncrements),
    replacesSave: 'save' in schema.methods,
    replacesOnlyDeleteOne: isReplaced(model, 'deleteOne') && !isReplaced(model, 'deleteMany'),
    hasOwnDelete: 'delete' in schema.methods,
  };
  const { onFind, onFindOneAlone, onInit, onValidate, onSave, onInsertMany, onDocumentDelete, needsDocuments } = hooks;
  const seesChanges =
    onFindOneAlone || onInit || onValidate || onSave || needsDocuments || updateHooksOf(hooks).length > 0;
  const onQuery = Object.values(queries).some((each) => each.length > 0);
  return { ...hooks, seesChanges, onWrite: seesChanges || onFind || onQuery || onInsertMany || onDocumentDelete };
}

export function updateHooksOf({ queries }: Pick<Hooks, 'queries'>): unknown[] {
  return [...queries.findOneAndUpdate, ...queries.updateOne, ...queries.updateMany];
}

export function isReplaced(
  model: AnyModel,
  name: WritingQuery | `find${'' | 'One'}` | 'countDocuments' | 'insertMany',
): boolean {
  return model[name] !== model.base.Model[name];
}

export function hasOwnValidators(type: SchemaType): boolean {
  return isRequiredByFunction(type) || validatorsOf(type).some((each) => !BUILT_IN_VALIDATORS.includes(each.type));
}

/** Whether a field has no validator but `required`. */
export function isAtMostRequired(type: SchemaType): boolean {
  return validatorsOf(type).every((validator) => validator.type === 'required');
}

export interface Rule {
  readonly path: Path;
  readonly code: string;
}

/** The source of the hooks that can keep a document of this schema from being saved. */
export function checkingHooksOf(schema: Schema): string[] {
  return [...functionsOf(schema, 'validate'), ...userHooksOf(schema, 'pre', 'save').map(({ fn }) => fn)].map(String);
}

/** The source of the hooks and validators that can compare the fields of a subdocument, at any depth. */
export const rulesIn = remembered((schema): readonly string[] =>
  familyOf(schema).flatMap((member) => [
    ...checkingHooksOf(member),
    ...Object.values(member.paths).flatMap(comparingValidatorsOf),
  ]),
);

/** The fields that have such code, or validators of their own that look at the document around them. */
export const rulesOf = remembered((schema): readonly Rule[] => {
  const inside = (type: SchemaType): Schema[] => withInnerTypes(type).flatMap((each) => partsOf(each).schema ?? []);
  const codeOf = (type: SchemaType): string =>
    [...comparingValidatorsOf(type), ...inside(type).flatMap(rulesIn)].join();
  return Object.entries(schema.paths)
    .map(([name, type]) => ({ path: name.split('.'), code: codeOf(type) }))
    .filter(({ path, code }) => code && !path.includes('$*'));
});

function comparingValidatorsOf(type: SchemaType): string[] {
  const { inner } = partsOf(type);
  const own = type.validators.filter((each) => !BUILT_IN_VALIDATORS.includes(each.type));
  const rules = own
    .map(({ validator }) => validator)
    .filter(usesThis)
    .map(String);
  if (isRequiredByFunction(type)) rules.push(String(type.options.required));
  return inner ? [...rules, ...comparingValidatorsOf(inner)] : rules;
}

function judgesIncrements(type: SchemaType): boolean {
  if (/^(String|Date|Boolean|ObjectId)$/.test(type.instance)) return false;
  return countOwnSetters(type) > 0 || validatorsOf(type).some((validator) => validator.type === 'enum');
}

function bothPhases(schema: Schema, name: string): ReturnType<typeof userHooksOf> {
  return [...userHooksOf(schema, 'pre', name), ...userHooksOf(schema, 'post', name)];
}

function functionsOf(schema: Schema, name: string): unknown[] {
  return bothPhases(schema, name).map(({ fn }) => fn);
}

function ownQueryHooks(model: AnyModel, name: WritingQuery, find: readonly unknown[]): unknown[] {
  const hooks = [model.schema, ...variantsOf(model.schema)]
    .flatMap((schema) => bothPhases(schema, name))
    .filter(({ fn, query, document }) => (query ?? !document) && !find.includes(fn))
    .map(({ fn }) => fn);
  // A plugin that replaces `find` along with the update methods does so to hide records, which the look-up obeys.
  const onlyHides = isReplaced(model, 'find') && !/delete/i.test(name);
  return isReplaced(model, name) && !onlyHides ? [...hooks, Reflect.get(model, name)] : hooks;
}

function hooksAggregateAlone(model: AnyModel, find: readonly unknown[]): boolean {
  const hooks = functionsOf(model.schema, 'aggregate').filter((hook) => !find.includes(hook));
  const statics = Object.keys(model.schema.statics).filter((name) => name.startsWith('aggregate'));
  // A plugin that replaces `find` to hide records, and has its own ways to aggregate, hides the same ones there.
  const excused = Number(isReplaced(model, 'find') && statics.length > 0);
  return hooks.length + Number(statics.includes('aggregate')) > excused;
}

/** On a subdocument, which has no queries, any `deleteOne` hook may be meant for documents. */
function hooksDocumentDelete(member: Schema, root: Schema): boolean {
  const isSubdocument = member !== root && !variantsOf(root).includes(member);
  return bothPhases(member, 'deleteOne').some(({ document }) => document ?? isSubdocument);
}
