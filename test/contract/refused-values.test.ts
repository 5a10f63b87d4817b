// A refused value is taken out of the schema's message, which must not fail for a value that has no text.
import { expect, test } from 'vitest';
import { z } from 'zod';
import { onEachDatabase } from '../support/backends.js';
import { failure } from '../support/consumers.js';

const schema = z.object({ any: z.string() });
// JSON can give this, and `String` throws for it.
const textless = [{ toString: 1 }];

onEachDatabase((backend) => {
  test('a refused value that has no text is invalid', async () => {
    const { repo } = await backend.seeded([], { schema });
    expect(await failure(repo.create({ any: textless }))).toMatchObject({ code: 'invalid', issues: [{ path: 'any' }] });
  });

  test('a stored one harms only its own record', async () => {
    const unreadable = [];
    const { repo } = await backend.seeded(
      [
        { id: 'a', any: textless },
        { id: 'b', any: 'text' },
      ],
      { schema, onUnreadable: ({ storedId }) => unreadable.push(storedId) },
    );
    expect(await repo.find()).toEqual([{ id: 'b', any: 'text' }]);
    expect(unreadable).toEqual(['a']);
  });
});
