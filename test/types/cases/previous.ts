import type { ClosableIterator, Query, Repository, Result, SelectPath } from 'liverepo';
import type { WatchEvent, WatchOptions, WithId } from 'liverepo';
import { FirebaseRepository } from 'liverepo/firebase';
import { flights, typeOf, type Flight } from './support.js';

type Row = WithId<Flight>;
declare const flag: boolean;
declare const options: WatchOptions;

typeOf(flights.watch({}, { previous: true })).is<ClosableIterator<WatchEvent<Row, true>>>();
typeOf(flights.watch({}, { ...options, previous: true })).is<ClosableIterator<WatchEvent<Row, true>>>();
typeOf(flights.watch({}, { previous: false })).is<ClosableIterator<WatchEvent<Row>>>();
typeOf(flights.watch({}, { previous: undefined })).is<ClosableIterator<WatchEvent<Row>>>();
typeOf(flights.watch({}, { previous: flag })).is<ClosableIterator<WatchEvent<Row>>>();
typeOf(flights.watch({}, options)).is<ClosableIterator<WatchEvent<Row>>>();

for await (const event of flights.watch({ select: ['delay'] }, { previous: true })) {
  if (event.type === 'changed' || event.type === 'removed') typeOf(event.previous).is<{ id: string; delay: number }>();
  // @ts-expect-error Property 'previous' does not exist
  if (event.type === 'added') void event.previous;
}
for await (const event of flights.watch()) {
  // @ts-expect-error Property 'previous' does not exist
  if (event.type === 'changed') void event.previous;
}

// Code that takes plain events takes these too, and what a result is assigned to does not add `previous`.
export const plain: AsyncIterable<WatchEvent<Row>> = flights.watch({}, { previous: true });
// @ts-expect-error is not assignable
export const wished: AsyncIterable<WatchEvent<Row, true>> = flights.watch();
// @ts-expect-error 'previous' does not exist
flights.live({}, { previous: true });

// A mock of the method may still give plain events.
declare const events: ClosableIterator<WatchEvent<Row>>;
export const mocked: ReturnType<typeof flights.watch<undefined, never, boolean | undefined>> = events;

// A subclass that knows nothing of the option can still override the method.
export class Logged<T extends object> extends FirebaseRepository<T> {
  override watch<Selected extends SelectPath<T> | undefined = undefined>(
    query?: Omit<Query<T, Selected>, 'include' | 'reveal'>,
    given?: WatchOptions,
  ): ClosableIterator<WatchEvent<Result<T, Selected>>> {
    return super.watch(query, given);
  }
}

export class LoggedFlights extends FirebaseRepository<Flight> {
  override watch<Selected extends SelectPath<Flight> | undefined = undefined>(
    query?: Omit<Query<Flight, Selected>, 'include' | 'reveal'>,
    given?: WatchOptions,
  ) {
    return super.watch(query, given);
  }
}
export const asBase: Repository<Flight> = new LoggedFlights(undefined as never);
