import { batch } from 'liverepo';
import { expect, test, vi } from 'vitest';
import { onEachDatabase } from '../support/backends.js';
import { failure } from '../support/consumers.js';

// What a call to some other service may throw, in the words and codes that the SDKs use for their own failures.
const LOOKALIKES = [
  new Error('The payment service is unavailable'),
  new Error('PERMISSION_DENIED: Permission denied'),
  Object.assign(new Error('read ECONNRESET'), { code: 'ECONNRESET' }),
  Object.assign(new Error('E11000 duplicate key error'), { code: 11000 }),
];

onEachDatabase((backend) => {
  test.for(LOOKALIKES)("an error of the caller's function comes back unchanged, after one run: %s", async (error) => {
    const { repo } = await backend.seeded([{ id: 'a', n: 1 }]);
    for (const call of [(fn) => repo.modify('a', fn), (fn) => repo.forEach({}, fn), (fn) => batch(fn)]) {
      const fn = vi.fn().mockRejectedValue(error);
      expect(await failure(call(fn))).toBe(error);
      expect(fn).toHaveBeenCalledOnce();
    }
  });
});
