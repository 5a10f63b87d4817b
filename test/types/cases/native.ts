import { and, count, gt, many, or, type Repository, type Where } from 'liverepo';
import { native } from 'liverepo/mongoose';
import { posts, typeOf, users, type Post } from './support.js';

const search = native({ $text: { $search: 'tea' } });

// One filter fits any repository, and the result keeps its type.
await users.find({ where: search });
const found = await posts.find({ where: and({ score: gt(1) }, or(search, { status: 'open' })), select: ['title'] });
typeOf(found).is<{ id: string; title: string }[]>();
typeOf(await posts.aggregate({ where: search, compute: { all: count() } })).is<{ all: number }>();
await users.find({ include: { posts: many(posts, 'authorId', { where: search }) } });
await posts.update('a', { score: 1 }, { where: search });
await posts.deleteMany({ where: search });

export const named: Where<Post> = search;
export const searchAny = <T extends object>(repository: Repository<T>) => repository.count({ where: search });

// A filter may have the type of an interface.
interface ByScore {
  score: { $gt: number };
}
declare const byScore: ByScore;
native(byScore);

// @ts-expect-error 'scroe' does not exist
await posts.find({ where: and({ scroe: 1 }, search) });
// @ts-expect-error is not assignable
await posts.find({ where: { title: search } });
// @ts-expect-error is not assignable to parameter of type 'object'
native('score > 1');
