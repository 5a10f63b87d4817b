import { FirebaseRepository } from 'liverepo/firebase';
import { onTestFinished } from 'vitest';
import { frameText, startProxy } from '../support/proxy.js';
import { closing, firebaseClient, uniqueName } from '../support/servers.js';

const WRITE = /"a":"[pm]"/;

/** A connected repository behind a relay, and `raw`, another program's reference to the same data. */
export async function sceneOn(firebase, data, options = {}, user = undefined) {
  const raw = firebase.otherClient.ref(uniqueName());
  await raw.set(data);
  const proxy = closing(await startProxy(firebase.emulator.port));
  const ref = firebaseClient(proxy.port, firebase.emulator.namespace, user).ref(raw.key);
  const repo = closing(new FirebaseRepository(ref, options));
  // The rules may refuse this read. Either way the socket is open afterwards.
  await codeOf(repo.get('connect'));
  return {
    ...{ raw, ref, repo, proxy },
    /** All that is stored, with its real keys and its priorities. */
    stored: async () => (await raw.get()).exportVal(),
    /** Holds back the repository's next write, and all that follows it, until `rival` has finished. */
    beforeNextWrite(rival) {
      const [{ client: socket, server }] = proxy.connections();
      socket.prependListener('data', function hold(chunk) {
        if (!WRITE.test(frameText(chunk))) return;
        socket.off('data', hold);
        server.cork();
        void rival().finally(() => server.uncork());
      });
    },
    /** What `work` costs at a round trip of 40 ms. */
    async costOf(work) {
      proxy.slow(20);
      const [sent, received, requests] = [proxy.sent(), proxy.received(), countRequests(ref)];
      const result = await work();
      return { result, ...requests, up: proxy.sent() - sent, down: proxy.received() - received };
    },
  };
}

/** `roundTrips` is the longest chain of requests in which each was sent after the answer to the one before. */
function countRequests(ref) {
  const connection = ref._delegate._repo.server_;
  const { sendRequest, onDataPush_ } = connection;
  const counts = { roundTrips: 0, writes: 0 };
  const unanswered = [];
  // The server answers in order, so data that it pushes belongs to the oldest open request.
  const arrive = () => (counts.roundTrips = Math.max(counts.roundTrips, unanswered[0] ?? 0));
  connection.onDataPush_ = (...message) => (arrive(), onDataPush_.apply(connection, message));
  connection.sendRequest = (action, body, onAnswer) => {
    if (action === 'p' || action === 'm') counts.writes++;
    unanswered.push(counts.roundTrips + 1);
    sendRequest.call(connection, action, body, (answer) => (arrive(), unanswered.shift(), onAnswer?.(answer)));
  };
  return counts;
}

/** Lets another client change a value without pause, until the test is over. */
export function keepChanging(ref) {
  let isOver = false;
  const changing = (async () => {
    for (let n = 0; !isOver; n++) await ref.set(n);
  })();
  onTestFinished(() => ((isOver = true), changing));
}

export const codeOf = (promise) =>
  promise.then(
    () => 'done',
    ({ code }) => code,
  );
