import type { Reader } from '../api/reader.js';
import type { Call } from '../async/call.js';
import { Fault, publish } from '../base/fault.js';
import { checkFunction, type CallOptions } from '../base/options.js';
import { Collection } from '../core/collection.js';
import type { WatchEvent } from '../core/live/watch.js';
import type { StateStore } from '../driver/workers.js';
import type { OmitPath, SelectPath, Without } from '../query/paths.js';
import type { NoIncludes, Query, Result } from '../query/types.js';
import { Consumer } from './consumer/consumer.js';
import type { EventContext, EventHandler } from './consumer/events.js';
import { addressOf, LAST_PAGE, parseHead, parsePage, signatureOf, type Head } from './consumer/forms.js';
import { checkName, consumerSettings, type ConsumeOptions, type ConsumerStatus } from './options.js';
import { start } from './start.js';

type ConsumerEvent<Item, HasPrevious extends boolean | undefined> = Exclude<
  WatchEvent<Item, HasPrevious>,
  { type: 'ready' }
>;

/**
 * Runs `handler` for each change to the result of a query: in one of all the instances that use the name, and also for
 * changes that were made while none was running. Once writes stop, the last run for each record had its current state,
 * or was `removed`. After a crash a run may repeat. The promise resolves when the repository is closed.
 *
 * @example
 * await consume(users, { select: ['name', 'email'] }, async (event, { signal }) => {
 *   if (event.type === 'removed') await searchIndex.delete(event.id, { signal });
 *   else await searchIndex.put(event.record, { signal });
 * }, { name: 'search', signal });
 */
export function consume<
  T extends object,
  Selected extends SelectPath<T> | undefined = undefined,
  Omitted extends OmitPath<T> = never,
  HasPrevious extends boolean | undefined = undefined,
>(
  source: Reader<T>,
  query: Pick<Query<NoInfer<T>, Selected, NoIncludes, Omitted>, 'where' | 'select' | 'omit'> | undefined,
  handler: NoInfer<
    (event: ConsumerEvent<Without<Result<T, Selected>, Omitted>, HasPrevious>, context: EventContext) => unknown
  >,
  options: ConsumeOptions<HasPrevious>,
): Promise<void> {
  return start(
    'consume',
    () => Collection.of(source),
    query,
    options,
    (tree) => {
      checkFunction('handler', handler);
      const settings = consumerSettings(options);
      const signature = signatureOf(tree, query?.where, settings.previous);
      return new Consumer(tree, settings, signature, handler as EventHandler);
    },
  );
}

/**
 * What a consumer has stored about its work, from any instance. A name that has never been used has nothing pending.
 *
 * @example
 * const { isHeld, pending, failing } = await consumerStatus(users, 'search');
 */
export function consumerStatus<T extends object>(
  source: Reader<T>,
  name: string,
  options?: CallOptions,
): Promise<ConsumerStatus> {
  return withState('consumerStatus', source, name, options, async ({ state, head, isHeld }, call) => {
    const pages = head ? await state.tablesOf(head.epoch).pages(LAST_PAGE, call) : [];
    const marks = new Map(pages.flatMap(([, text]) => parsePage(text)).map((mark) => [mark.id, mark]));
    const failing = [...marks.values()].flatMap(({ id, failure }) => (failure ? [{ id, ...failure }] : []));
    return { isHeld, pending: marks.size, failing };
  });
}

/**
 * Deletes the state of a consumer, so that its name starts anew. While an instance holds the lease, that is a `conflict`.
 *
 * @example
 * await forgetConsumer(users, 'search');
 */
export function forgetConsumer<T extends object>(
  source: Reader<T>,
  name: string,
  options?: CallOptions,
): Promise<void> {
  return withState('forgetConsumer', source, name, options, async ({ state, head, text, isHeld }, call) => {
    if (isHeld || (head && !(await state.swapHead(text, undefined, call)))) {
      const wayOut = 'Stop all its instances first. The lease of one that has died ends by itself';
      throw new Fault('conflict', `the consumer "${name}" is running. ${wayOut}`);
    }
    // With no head, this clears what a call that was cut short has left.
    await state.erase(head?.epoch, call);
  });
}

interface Found {
  readonly state: StateStore;
  readonly text: string | undefined;
  readonly head: Head | undefined;
  readonly isHeld: boolean;
}

async function withState<T>(
  operation: string,
  source: unknown,
  name: string,
  options: CallOptions | undefined,
  use: (found: Found, call: Call) => Promise<T>,
): Promise<T> {
  try {
    const collection = Collection.of(source);
    const { workers } = collection.driver;
    return await collection.run(operation, options, async (call) => {
      const state = workers.stateAt(addressOf(collection, checkName(name)));
      const text = await state.readHead(call);
      const head = parseHead(text, name);
      const isHeld = head?.holder !== undefined && (await workers.serverTime(call)) < head.renewedAt + head.lease;
      return use({ state, text, head, isHeld }, call);
    });
  } catch (error) {
    throw publish(operation, error);
  }
}
