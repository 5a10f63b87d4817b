import type { RulesTestContext } from '@firebase/rules-unit-testing';
import type { DataSnapshot } from 'firebase-admin/database';
import { gt, increment, one, or, type WithId } from 'liverepo';
import { FirebaseRepository, indexRules, on, once } from 'liverepo/firebase';
import { db, flights, typeOf, type Flight, type Post } from './support.js';

declare const context: RulesTestContext;

const posts = new FirebaseRepository<Post>(db.ref('posts'), {
  indexes: ['score', 'author.city'],
  fields: { date: 'date', tags: 'list' },
  ids: 'escaped',
});
new FirebaseRepository<Flight>(context.database().ref('flights'));
new FirebaseRepository<{ stops: { at: Date }[] }>(db.ref('trips'), { fields: { stops: 'list', 'stops.*.at': 'date' } });
// @ts-expect-error Did you mean '"origin"'?
new FirebaseRepository<Flight>(db.ref('flights'), { indexes: ['orign'] });
// @ts-expect-error 'when' does not exist in type
new FirebaseRepository<Flight>(db.ref('flights'), { fields: { when: 'date' } });
// @ts-expect-error Type '"time"' is not assignable
new FirebaseRepository<Flight>(db.ref('flights'), { fields: { date: 'time' } });
// @ts-expect-error Argument of type 'Query' is not assignable to parameter of type 'DatabaseReference'
new FirebaseRepository<Flight>(db.ref('flights').limitToFirst(1));
// @ts-expect-error Argument of type 'Database' is not assignable to parameter of type 'DatabaseReference'
new FirebaseRepository<Flight>(db);

// Without a record type, any field will do and every value is unknown.
const loose = new FirebaseRepository(db.ref('things'), { indexes: ['a.b'], fields: { at: 'date' } });
const [thing] = await loose.find({ where: or({ a: gt(1) }, { 'b.c': null }), orderBy: { a: 'asc', 'b.c': 'desc' } });
typeOf(thing.id).is<string>();
typeOf(thing.a).is<unknown>();
typeOf((await loose.getOrThrow('a', { select: ['a'] })).a).is<unknown>();
typeOf((await loose.getOrThrow('a', { include: { post: one(posts, 'postId') } })).post).is<WithId<Post> | null>();
loose.update('a', { a: increment(1), 'b.c': [1] });
loose.create({ a: 1 });
// @ts-expect-error is not assignable
loose.find({ where: { a: [1] } });

const feed = posts.indexedBy(db.ref('feeds/ada'));
typeOf(await feed.find({ select: ['title'] })).is<{ id: string; title: string }[]>();
// @ts-expect-error Property 'delete' does not exist on type 'Reader<Post>'
feed.delete('a');

typeOf(indexRules(posts, loose).rules).is<Record<string, unknown>>();
// @ts-expect-error is not assignable to parameter of type '{ indexedBy(
indexRules(flights);

typeOf(await once(db.ref('a').limitToLast(1), 'child_added')).is<DataSnapshot>();
typeOf((await once(context.database().ref('a'))).key).is<string | null>();
for await (const snapshot of on(db.ref('a'), 'value')) typeOf(snapshot).is<DataSnapshot>();
// @ts-expect-error Argument of type '"added"' is not assignable
on(db.ref('a'), 'added');
