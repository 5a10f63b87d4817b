import { FirebaseRepository } from 'liverepo/firebase';
import { keepWriting } from '../support/consumers.js';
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

/**
 * Sends the requests in rounds, each once the one before has been answered whole. Otherwise a slow client would get the
 * answer to its first write before it has sent the last, and that would count as one more round trip.
 */
function countRequests(ref) {
  const connection = ref._delegate._repo.server_;
  const { sendRequest, onDataPush_ } = connection;
  const counts = { roundTrips: 0, writes: 0 };
  const waiting = [];
  let [round, unanswered] = [0, 0];
  function sendRound() {
    if (unanswered > 0 || waiting.length === 0 || !connection.connected_) return;
    round++;
    unanswered = waiting.length;
    for (const send of waiting.splice(0)) send();
  }
  connection.onDataPush_ = (...message) => ((counts.roundTrips = round), onDataPush_.apply(connection, message));
  connection.sendRequest = (action, body, onAnswer) => {
    if (action === 'p' || action === 'm') counts.writes++;
    const arrive = (answer) => {
      counts.roundTrips = round;
      if (--unanswered === 0) setImmediate(sendRound);
      onAnswer?.(answer);
    };
    if (waiting.push(() => sendRequest.call(connection, action, body, arrive)) === 1) setImmediate(sendRound);
  };
  return counts;
}

/** Lets another client change a value without pause, until the test is over. */
export function keepChanging(ref) {
  keepWriting((n) => ref.set(n));
}

export const codeOf = (promise) =>
  promise.then(
    () => 'done',
    ({ code }) => code,
  );
