import type { Database } from 'firebase-admin/database';
import { batch, one, oneOf, type Reader } from 'liverepo';
import { nested, type Nested } from 'liverepo/firebase';
import { z } from 'zod';
import { typeOf } from './support.js';

declare const db: Database;
interface Message {
  text: string;
  day: number;
}

const daily = nested<Message, 'rooms/$room/days/$day'>(db, 'rooms/$room/days/$day');
const [message] = await daily.all().find({ where: { room: oneOf(['a']) }, orderBy: { day: 'desc' } });
typeOf(message).is<{ id: string; text: string; room: string; day: string }>();
// @ts-expect-error 'rom' does not exist
await daily.all().find({ where: { rom: 'a' } });
// @ts-expect-error Property 'set' does not exist
void daily.all().set;
// @ts-expect-error not assignable
await batch((b) => b.delete(daily.all(), 'a/b/c'));
// @ts-expect-error not assignable
one(daily.all(), 'text');

// Where the path's type is not known, the names are given.
const messages: Nested<Message> = nested<Message>(db, 'rooms/$room/messages');
typeOf(messages.all()).is<Reader<Message>>();
typeOf(await messages.all<'room'>().find({ select: ['room'] })).is<{ id: string; room: string }[]>();

const schema = z.object({ name: z.string(), password: z.string() });
await using staff = nested(db, 'firms/$firm/staff', { schema, hidden: ['password'] });
typeOf((await staff.all().find())[0]).is<{ id: string; name: string; firm: string }>();

const [loose] = await nested(db, 'feeds/$uid').all().find();
typeOf(loose.uid).is<string>();
typeOf(loose.other).is<unknown>();
