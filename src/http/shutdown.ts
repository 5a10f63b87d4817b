interface Stoppable {
  stop(): void;
}

const streamsOf = new WeakMap<AbortSignal, Set<Stoppable>>();

/**
 * The streams that are stopped when `signal` aborts. They share one listener, since Node warns of a leak at the
 * eleventh, and searches them all each time that one is added or removed.
 */
export function stoppedBy(signal: AbortSignal): Set<Stoppable> {
  const known = streamsOf.get(signal);
  if (known) return known;
  const streams = new Set<Stoppable>();
  streamsOf.set(signal, streams);
  signal.addEventListener('abort', () => streams.forEach((stream) => stream.stop()), { once: true });
  return streams;
}
