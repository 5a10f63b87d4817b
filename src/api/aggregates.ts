import { DateGroup, ElementGroup, Measure, type DateUnit } from '../query/aggregate-types.js';

/**
 * How many records a group has.
 *
 * @example
 * const { flights: late } = await flights.aggregate({ where: { delay: gt(0) }, compute: { flights: count() } });
 */
export function count(): Measure<'count', never> {
  return new Measure<'count', never>('count');
}

/** The sum of a field's numbers, or 0 if there are none. */
export function sum<Field extends string>(field: Field): Measure<'sum', NoInfer<Field>> {
  return new Measure('sum', field);
}

/** The mean of a field's numbers, or `null` if there are none. */
export function average<Field extends string>(field: Field): Measure<'average', NoInfer<Field>> {
  return new Measure('average', field);
}

/** The least of a field's numbers, strings or dates, or `null` if there are none. */
export function min<Field extends string>(field: Field): Measure<'min', NoInfer<Field>> {
  return new Measure('min', field);
}

/** The greatest of a field's numbers, strings or dates, or `null` if there are none. */
export function max<Field extends string>(field: Field): Measure<'max', NoInfer<Field>> {
  return new Measure('max', field);
}

/**
 * Groups by the moment at which a date's minute, hour, day, week, month or year begins in a time zone. A number is taken
 * as milliseconds since 1970.
 *
 * @example
 * await flights.aggregate({ groupBy: { day: byDate('date', 'day', 'America/Chicago') }, compute: { flights: count() } });
 */
export function byDate<Field extends string>(
  field: Field,
  unit: DateUnit,
  timeZone = 'UTC',
): DateGroup<NoInfer<Field>> {
  return new DateGroup(field, unit, timeZone);
}

/**
 * Groups by the elements of an array. A record counts once in the group of each distinct element, and in none if the
 * array is empty or absent. Elements that are null, objects or arrays are skipped.
 *
 * @example
 * await posts.aggregate({ groupBy: { tag: eachOf('tags') }, compute: { posts: count() }, orderBy: { posts: 'desc' } });
 */
export function eachOf<Field extends string>(field: Field): ElementGroup<NoInfer<Field>> {
  return new ElementGroup(field);
}
