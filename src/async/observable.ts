/** What RxJS and its kin hand to `subscribe`. */
interface Observer<T> {
  next?(value: T): void;
  error?(error: unknown): void;
  complete?(): void;
}

interface Pullable<T> {
  next(): Promise<IteratorResult<T, undefined>>;
  return(): Promise<unknown>;
}

export interface Subscribable<T> {
  subscribe(observer: Observer<T>): { unsubscribe(): void };
}

/**
 * RxJS can read any async iterator, but notices that its subscriber has left only when the next value comes, which on
 * a quiet query is never. Given this, it ends the iterator at once.
 */
export function toSubscribable<T>(iterator: Pullable<T>): Subscribable<T> {
  return {
    subscribe(observer) {
      let isSubscribed = true;
      function unsubscribe(): void {
        isSubscribed = false;
        void iterator.return();
      }
      async function pump(): Promise<void> {
        for (let result = await iterator.next(); isSubscribed; result = await iterator.next()) {
          if (result.done) return observer.complete?.();
          observer.next?.(result.value);
        }
      }
      pump().catch((error: unknown) => {
        if (isSubscribed) observer.error?.(error);
        unsubscribe();
      });
      return { unsubscribe };
    },
  };
}
