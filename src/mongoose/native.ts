import { Filter } from '../query/conditions.js';
import { copyNative } from '../query/native.js';

/**
 * A filter in MongoDB's own language, alone as `where` or inside `and` and `or`. The model casts it, and its hooks and
 * the conditions beside it still apply. With no `orderBy`, the server's order stays. Live queries refuse it.
 *
 * Never give it a filter from a request: the server runs whatever it says.
 *
 * @example
 * posts.find({ where: native({ $text: { $search: 'coffee' } }), limit: 20 });
 */
export function native(filter: object): Filter<unknown> {
  try {
    return new Filter('native', [copyNative(filter)]);
  } catch (fault) {
    // As with every operator, it is the call that fails, which can name its repository.
    return new Filter('native', [fault]);
  }
}
