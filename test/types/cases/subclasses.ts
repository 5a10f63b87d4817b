import { batch, gt, increment, one } from 'liverepo';
import type { Draft, Includes, Patch, Query, Reader, Repository, SelectPath, Where, WithId } from 'liverepo';
import { FirebaseRepository, type DatabaseReference } from 'liverepo/firebase';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose, { Schema, type InferSchemaType, type Model } from 'mongoose';
import { db, posts, typeOf, type Flight, type Post } from './support.js';

class LiveFlights extends FirebaseRepository<Flight> {
  // No name is taken by the library's own state.
  readonly driver = 'Ada';
  readonly collection = 'spring';

  constructor() {
    super(db.ref('flights'), { indexes: ['delay'] });
  }

  late() {
    return this.find({ where: { delay: gt(0) }, select: ['delay'] });
  }

  override create(data: Draft<Flight>) {
    return super.create({ ...data, origin: data.origin.toUpperCase() });
  }
}
typeOf(await new LiveFlights().late()).is<{ id: string; delay: number }[]>();

const flightSchema = new Schema({
  origin: { type: String, required: true },
  delay: { type: Number, required: true },
  date: { type: Date, required: true },
});
const FlightModel = mongoose.model('Flight', flightSchema);
declare const PostModel: Model<Post>;

class StoredFlights extends MongooseRepository<InferSchemaType<typeof flightSchema>> {
  constructor() {
    super(FlightModel);
  }

  postpone(id: string) {
    return this.update(id, { delay: increment(5) });
  }
}
class StoredPosts extends MongooseRepository<Post> {}
typeOf(await new StoredFlights().postpone('a')).is<WithId<Flight>>();
posts.find({ include: { flight: one(new StoredFlights(), 'id') } });
batch((b) => b.merge(new StoredPosts(PostModel), 'a', { score: 1 }));
// @ts-expect-error is not assignable to parameter of type 'MongooseModel<Post,
new StoredPosts(FlightModel);

// Code that is written against Repository takes either database, and no other record type.
declare function report(flights: Repository<Flight>): void;
report(new LiveFlights());
declare const written: Repository<Flight, Partial<Flight>>;
report(written);
report(new StoredFlights());
report(new FirebaseRepository<Flight>(db.ref('flights')));
report(new MongooseRepository(FlightModel));
export const both: Repository<Post>[] = [new FirebaseRepository(db.ref('posts')), new MongooseRepository(PostModel)];
export const readers: Reader<Flight>[] = [new StoredFlights(), new LiveFlights().indexedBy(db.ref('late'))];
// @ts-expect-error is not assignable to parameter of type 'Repository<Flight, Flight>'
report(posts);
// @ts-expect-error is not assignable to parameter of type 'Repository<Flight, Flight>'
report(new StoredPosts(PostModel));
// @ts-expect-error is not assignable to parameter of type 'Repository<Flight, Flight>'
report(new MongooseRepository(PostModel));

// A read can be overridden too.
export class Logged extends FirebaseRepository<Flight> {
  override find<
    Selected extends SelectPath<Flight> | undefined = undefined,
    Included extends Includes<Flight> = Record<never, never>,
  >(query?: Query<Flight, Selected, Included>) {
    console.log(query);
    return super.find(query);
  }
}

// Code that is generic in the record type.
async function touch<T extends object>(repository: Repository<T>, where: Where<T>, patch: Patch<T>) {
  const query: Query<T> = { where, limit: 1 };
  const records: WithId<T>[] = await repository.find(query);
  await repository.find({ where: { id: 'a' } as Where<T>, select: ['id'], limit: 1 });
  return repository.update(records[0].id, patch);
}
typeOf(await touch(new LiveFlights(), { delay: 1 }, { delay: 2 })).is<WithId<Flight>>();
typeOf(await touch(new StoredPosts(PostModel), { score: 1 }, { score: 2 })).is<WithId<Post>>();

export class Audited<T extends { date: Date }> extends FirebaseRepository<T> {
  constructor(ref: DatabaseReference) {
    super(ref, { timeout: 1000 });
  }

  async age(id: string): Promise<number> {
    return Date.now() - (await this.getOrThrow(id)).date.getTime();
  }
}

export class Counted<Doc> extends MongooseRepository<Doc> {
  constructor(model: Model<Doc>) {
    super(model);
  }

  async ids(): Promise<string[]> {
    return (await this.find()).map(({ id }) => id);
  }
}
