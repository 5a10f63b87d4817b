import { batch, many, one, or } from 'liverepo';
import type { Patch, Query, Repository, RepositoryOptions, Where, WithId } from 'liverepo';
import { FirebaseRepository, nested, type FirebaseRepositoryOptions } from 'liverepo/firebase';
import { MongooseRepository } from 'liverepo/mongoose';
import type { Model } from 'mongoose';
import { z } from 'zod';
import { db, posts, typeOf } from './support.js';

interface Account {
  name: string;
  password: string;
  auth: { kind: string; token: string };
  keys: { label: string; code: string }[];
}
type Public = { id: string; name: string; auth: { kind: string }; keys: { label: string }[] };
declare const Accounts: Model<Account>;
const accounts = new MongooseRepository(Accounts, { hidden: ['password', 'auth.token', 'keys.code'] });

// Every result leaves the fields out.
typeOf(await accounts.find()).is<Public[]>();
typeOf(await accounts.create({ name: 'Ada', password: 'a' })).is<Public>();
typeOf(await accounts.update('a', { password: 'b', 'auth.token': 'c' }, { where: { password: 'a' } })).is<Public>();
typeOf(await accounts.modify('a', (old) => (typeOf(old).is<Public>(), { ...old, name: 'Bo' }))).is<Public>();
typeOf((await accounts.getOrThrow('a', { select: ['auth'] })).auth).is<{ kind: string }>();
typeOf((await posts.getOrThrow('a', { include: { by: one(accounts, 'authorId') } })).by).is<Public | null>();
for await (const each of accounts.liveOne('a')) typeOf(each).is<Public | null>();
accounts.modify('a', (old) => ({ ...old, password: 'b' }));
accounts.find({ where: or({ password: 'a' }, { 'auth.token': 'b' }) });
batch((b) => b.merge(accounts, 'a', { password: 'b' }));

// `reveal` gives the ones that it names.
const account = await accounts.getOrThrow('a', { reveal: ['password', 'keys.code'] });
typeOf(account.password).is<string>();
typeOf(account.keys.map(({ code }) => code)).is<string[]>();
for (const { code } of account.keys) typeOf(code).is<string>();
typeOf((await accounts.findOne({ select: ['password'], reveal: ['password'] }))?.password).is<string | undefined>();
typeOf((await accounts.page({ limit: 1, total: true, reveal: ['auth.token'] })).items[0].auth.token).is<string>();
for await (const each of accounts.stream({ reveal: ['password'] })) typeOf(each.password).is<string>();
accounts.forEach({ reveal: ['password'] }, (each) => typeOf(each.password).is<string>());
const [post] = await posts.find({ include: { by: many(accounts, 'name', { reveal: ['password'] }) } });
typeOf(post.by[0].password).is<string>();
// @ts-expect-error Property 'token' does not exist
typeOf(account.auth.token);
// @ts-expect-error Did you mean '"password"'?
accounts.find({ reveal: ['pasword'] });

// Queries that were typed apart, and code that is generic, fit and reveal nothing.
declare const query: Query<Account>;
declare const where: Where<Account>;
declare const patch: Patch<Account>;
declare function first<T extends object>(repository: Repository<T>): WithId<T>;
typeOf(await accounts.find(query)).is<Public[]>();
typeOf(await accounts.find({ ...query, where })).is<Public[]>();
typeOf(await accounts.update('a', patch)).is<Public>();
typeOf(first(accounts)).is<Public>();
export const general: Repository<Omit<Account, 'password'>> = new MongooseRepository(Accounts, {
  hidden: ['password'],
});

const schema = z.object({ name: z.string(), password: z.string() });
type Name = { id: string; name: string };
const members = new FirebaseRepository(db.ref('members'), { schema, hidden: ['password'], indexes: ['password'] });
typeOf(await members.set('a', { name: 'Ada', password: 'a' })).is<Name>();
typeOf(await members.indexedBy(db.ref('staff')).find()).is<Name[]>();
typeOf((await members.getOrThrow('a', { reveal: ['password'] })).password).is<string>();
typeOf(await new MongooseRepository(Accounts, { schema, hidden: ['password'] }).find()).is<Name[]>();
const staff = nested(db, 'firms/$firm/staff', { schema, hidden: ['password'] });
typeOf(await staff.of({ firm: 'a' }).find()).is<Name[]>();
// @ts-expect-error Property 'password' is missing
members.create({ name: 'Ada' });

declare const Events: Model<{ kind: 'Click'; ip: string; url: string } | { kind: 'Sale'; ip: string }>;
typeOf(await new MongooseRepository(Events, { hidden: ['ip'] }).getOrThrow('a')).is<
  { id: string; kind: 'Click'; url: string } | { id: string; kind: 'Sale' }
>();
const secrets = ['password', 'auth.token', 'keys.code'] as const;
typeOf(await new MongooseRepository(Accounts, { hidden: secrets }).find()).is<Public[]>();

// With a type argument the compiler infers nothing, so the record keeps its type.
typeOf(await new FirebaseRepository<Account>(db.ref('a'), { hidden: ['password'] }).find()).is<WithId<Account>[]>();
new MongooseRepository<Account>(Accounts, { hidden: ['keys.code'] });
nested<Account>(db, 'firms/$firm/staff', { hidden: ['auth.token'] });
typeOf((await new FirebaseRepository(db.ref('a'), { hidden: ['a.b', 'c'] }).getOrThrow('a')).d).is<unknown>();

// So it does with options that were typed apart.
declare const common: RepositoryOptions<Account, Account>;
declare const options: FirebaseRepositoryOptions<Account>;
typeOf(await new MongooseRepository(Accounts, common).find()).is<WithId<Account>[]>();
typeOf(await new FirebaseRepository(db.ref('a'), { ...options, timeout: 1 }).find()).is<WithId<Account>[]>();

// @ts-expect-error "pasword"
new MongooseRepository(Accounts, { hidden: ['pasword'] });
// @ts-expect-error "pasword"
new FirebaseRepository(db.ref('a'), { schema, hidden: ['pasword'] });
// @ts-expect-error "auth.tokn"
new FirebaseRepository<Account>(db.ref('a'), { hidden: ['auth.tokn'] });
// @ts-expect-error "id"
nested<Account>(db, 'firms/$firm/staff', { hidden: ['id'] });
