import type { RulesTestContext } from '@firebase/rules-unit-testing';
import { gt, type WithId } from 'liverepo';
import { FirebaseRepository, indexRules, nested, type Nested } from 'liverepo/firebase';
import { z } from 'zod';
import { db, typeOf, type Post } from './support.js';

declare const context: RulesTestContext;

const posts = nested<Post>(db, 'blogs/$blog/posts', { indexes: ['score'], fields: { date: 'date' } });
typeOf(posts).is<Nested<Post>>();
typeOf(posts.of({ blog: 'a' })).is<FirebaseRepository<Post>>();
nested<Post>(context.database(), 'blogs/$blog/posts');
// @ts-expect-error Type 'number' is not assignable to type 'string'
posts.of({ blog: 1 });
// @ts-expect-error Did you mean '"score"'?
nested<Post>(db, 'blogs/$blog/posts', { indexes: ['scor'] });
// @ts-expect-error Argument of type 'Reference' is not assignable
nested<Post>(db.ref('blogs'), '$blog/posts');

const daily = nested<Post, 'blogs/$blog/days/$day'>(db, 'blogs/$blog/days/$day');
daily.of({ blog: 'a', day: 'b' });
// @ts-expect-error Property 'day' is missing
daily.of({ blog: 'a' });

// A schema gives the record type, and then the path is inferred.
const messages = nested(db, '/rooms/$room/messages', { schema: z.object({ text: z.string() }) });
typeOf((await messages.of({ room: 'a' }).getOrThrow('a')).text).is<string>();
// @ts-expect-error 'rom' does not exist in type
messages.of({ rom: 'a' });
// @ts-expect-error 'user' does not exist in type
nested(db, 'feeds/$uid').of({ user: 'a' });

const scores = new FirebaseRepository<{ score: number }>(db.ref('scores'), { valueField: 'score', indexes: ['score'] });
typeOf(await scores.find({ where: { score: gt(1) } })).is<WithId<{ score: number }>[]>();
new FirebaseRepository(db.ref('presence'), { valueField: 'online' });
// @ts-expect-error Type '"points"' is not assignable to type '"score"'
new FirebaseRepository<{ score: number }>(db.ref('scores'), { valueField: 'points' });

scores.indexedBy(db.ref('top'), { by: 'values' });
// @ts-expect-error Did you mean '"values"'?
scores.indexedBy(db.ref('top'), { by: 'value' });

indexRules(posts, daily, messages, scores);
