import { invalid } from '../../base/fault.js';
import { sameValue, type Path } from '../../base/values.js';
import { isIn, join, mapOperands, mapTests, NEVER } from '../../query/criteria.js';
import type { ArrayTest, Predicate, Test } from '../../query/criteria.js';
import type { AnyModel } from '../connection/sdk.js';
import { Caster } from './casts.js';
import { MIXED, type KindsAt, type Place } from './layout.js';
import { placesFor } from './named-fields.js';

/**
 * As `mapTests`, and tells each test which values the conditions beside it and around it confine a field to. In
 * `{ kind: 'text', answer: '007' }`, the discriminator that `kind` names is the one that casts `answer`.
 */
export function mapTestsWithKinds(where: Predicate, map: (test: Test, kindsAt: KindsAt) => Predicate): Predicate {
  return mapTests(where, (test, around) => map(test, (key) => valuesOf(key, around)));
}

function valuesOf(path: Path, conditions: readonly Predicate[]): readonly unknown[] | undefined {
  for (const each of conditions) if (each.kind === 'in' && sameValue(each.field.path, path)) return each.values;
  return undefined;
}

/** The field that a test is about. */
interface Subject {
  readonly model: AnyModel;
  readonly place: Place;
  /** Its whole path, for messages. */
  readonly name: string;
}

/** Checks that a test suits its field, and turns its operands into the stored values that they stand for. */
export function prepareTest(test: Test, subject: Subject): Predicate {
  switch (test.kind) {
    case 'in': {
      const caster = casterFor(subject);
      return isIn(
        test.field,
        test.values.flatMap((value) => caster.equals(value)),
      );
    }
    case 'contains': {
      const forms = casterFor(elementOf(subject, 'contains')).equals(test.value);
      return join(
        'or',
        forms.map((value) => ({ ...test, value })),
      );
    }
    case 'range':
      return prepareRange(test, subject);
    case 'prefix':
      return preparePrefix(test, subject);
    case 'text':
      checkHoldsText(subject, test.ignoresCase ? 'ignoringCase' : 'containsText');
      return test;
    case 'some':
      return prepareSome(test, elementOf(subject, 'some'));
    case 'length':
      return prepareLength(test, subject);
  }
}

function casterFor({ model, place, name }: Subject): Caster {
  return new Caster(model.base.mongo.BSON, place, name);
}

function elementOf(subject: Subject, operator: string): Subject {
  const { kind, inner = MIXED } = subject.place;
  if (kind === 'array' || kind === 'mixed') return { ...subject, place: inner };
  throw invalid(subject.name, `is not an array, so ${operator}() cannot test it`);
}

/** In a `Mixed` field, a range between ids takes in those that are stored as text and those that are not. */
function prepareRange(test: Extract<Test, { kind: 'range' }>, subject: Subject): Predicate {
  const caster = casterFor(subject);
  const own = mapOperands(test, (operand) => caster.cast(operand));
  if (subject.place.kind !== 'mixed') return own;
  return join('or', [own, mapOperands(test, (operand) => caster.formsOf(caster.cast(operand))[1])]);
}

function preparePrefix(test: Extract<Test, { kind: 'prefix' }>, subject: Subject): Predicate {
  const { field, prefix } = test;
  if (subject.place.type?.instance !== 'ObjectId') {
    checkHoldsText(subject, 'startsWith');
    return test;
  }
  if (!/^[0-9a-f]{0,24}$/.test(prefix)) return test;
  const [lower, upper] = ['0', 'f'].map((digit) => {
    return { value: new subject.model.base.Types.ObjectId(prefix.padEnd(24, digit)), inclusive: true };
  });
  return join('or', [{ kind: 'range', field, lower, upper }, test]);
}

function checkHoldsText({ place: { kind, type }, name }: Subject, operator: string): void {
  if (kind === 'mixed' || type?.instance === 'String') return;
  if (kind === 'array') throw invalid(name, `is an array. Test its elements with some(${operator}(…))`);
  throw invalid(name, `is not stored as text, so ${operator}() cannot test it`);
}

function prepareSome(test: ArrayTest, element: Subject): Predicate {
  const where = mapTestsWithKinds(test.where, (inner, kindsAt) => {
    if (inner.field.path.length === 0) return prepareTest(inner, element);
    const field = { name: `${element.name}.${inner.field.name}`, path: inner.field.path };
    const place = placesFor(element.place, field, element.model, kindsAt).at(-1) ?? MIXED;
    return prepareTest(inner, { ...element, place, name: field.name });
  });
  return where === NEVER ? NEVER : { ...test, where };
}

function prepareLength(test: ArrayTest, subject: Subject): Predicate {
  elementOf(subject, 'hasLength');
  return { ...test, where: mapTests(test.where, (inner) => prepareTest(inner, { ...subject, place: MIXED })) };
}
