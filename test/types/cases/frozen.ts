import { countOf, many, type ClosableIterator, type Includes, type LiveOptions, type Query } from 'liverepo';
import type { Repository, Result, SelectPath, WithId } from 'liverepo';
import { FirebaseRepository } from 'liverepo/firebase';
import { sendEvents } from 'liverepo/http';
import { flights, posts, typeOf, users, type Flight } from './support.js';

type FrozenFlight = { readonly id: string; readonly origin: string; readonly delay: number; readonly date: Date };
declare const flag: boolean;
declare const options: LiveOptions;

typeOf(flights.live({}, { frozen: true })).is<ClosableIterator<readonly FrozenFlight[]>>();
typeOf(flights.live({}, { ...options, frozen: flag })).is<ClosableIterator<readonly FrozenFlight[]>>();
typeOf(flights.live({}, { frozen: false })).is<ClosableIterator<WithId<Flight>[]>>();
typeOf(flights.live({}, { frozen: undefined })).is<ClosableIterator<WithId<Flight>[]>>();
typeOf(flights.live({}, options)).is<ClosableIterator<WithId<Flight>[]>>();
typeOf(flights.live()).is<ClosableIterator<WithId<Flight>[]>>();
typeOf(flights.live({ select: ['delay'] }, { frozen: true })).is<
  ClosableIterator<readonly { readonly id: string; readonly delay: number }[]>
>();

declare const maybe: { frozen?: boolean | undefined };
typeOf(flights.live({}, maybe)).is<ClosableIterator<readonly FrozenFlight[]>>();

// A mock of the method still gives plain records.
declare const mocked: ReturnType<typeof flights.live>;
for await (const board of mocked) board.pop();

// What a result is assigned to does not make it frozen, or thaw it.
export const copies: ClosableIterator<readonly WithId<Flight>[]> = flights.live();
// @ts-expect-error is not assignable
export const thawed: ClosableIterator<WithId<Flight>[]> = flights.live({}, { frozen: true });

const include = { written: many(posts, 'authorId'), total: countOf(posts, 'authorId') };
for await (const all of users.live({ include, omit: ['age'] }, { frozen: true })) {
  // @ts-expect-error Property 'sort' does not exist
  all.sort();
  for (const user of all) {
    typeOf(user.total).is<number>();
    // @ts-expect-error read-only property
    user.name = 'Ada';
    // @ts-expect-error only permits reading
    user.teams.red = true;
    // @ts-expect-error Property 'push' does not exist
    user.friendIds.push('bo');
    // @ts-expect-error read-only property
    user.written[0].author.city = 'Oslo';
    // @ts-expect-error Property 'age' does not exist
    void user.age;
  }
}

type Code = string & { readonly brand: 'code' };
declare const files: Repository<{ code: Code; bytes: Buffer; extra: unknown; seen: Set<string>; pair: [1, { n: 2 }] }>;
for await (const [file] of files.live({}, { frozen: true })) {
  typeOf(file.code).is<Code>();
  typeOf(file.bytes).is<Buffer>();
  typeOf(file.extra).is<unknown>();
  typeOf(file.seen).is<ReadonlySet<string>>();
  typeOf(file.pair).is<readonly [1, { readonly n: 2 }]>();
}

// @ts-expect-error 'frozen' does not exist
flights.watch({}, { frozen: true });
// @ts-expect-error not assignable
flights.live({}, { frozen: 'yes' });

declare const response: Parameters<typeof sendEvents>[0];
void sendEvents(response, (given) => ({ board: flights.live({ limit: 10 }, { ...given, frozen: true }) }));

// A subclass can use the option, and one that knows nothing of it can still override the method.
export class Boards extends FirebaseRepository<Flight> {
  board() {
    return this.live({ limit: 10 }, { frozen: true });
  }
}
declare const boards: Boards;
typeOf(boards.board()).is<ClosableIterator<readonly FrozenFlight[]>>();

export class Logged<T extends object> extends FirebaseRepository<T> {
  override live<
    Selected extends SelectPath<T> | undefined = undefined,
    Included extends Includes<T> = Record<never, never>,
  >(query?: Query<T, Selected, Included>, given?: LiveOptions): ClosableIterator<Result<T, Selected, Included>[]> {
    return super.live(query, given);
  }

  async firstIds(): Promise<string[]> {
    const { value = [] } = await super.live({}, { frozen: true }).next();
    return value.map(({ id }) => id);
  }
}

export class LoggedFlights extends FirebaseRepository<Flight> {
  override live<
    Selected extends SelectPath<Flight> | undefined = undefined,
    Included extends Includes<Flight> = Record<never, never>,
  >(query?: Query<Flight, Selected, Included>, given?: LiveOptions) {
    return super.live(query, given);
  }
}
export const asBase: Repository<Flight> = new LoggedFlights(undefined as never);
