import { consume, work } from 'liverepo/workers';
import { expect, onTestFinished } from 'vitest';

const STOP = new Error('The test has stopped it');

/** Runs a worker until `stop` or the end of the test. A failure that the test has not asked for fails it. */
function running(start) {
  const controller = new AbortController();
  const worker = { errors: [], statuses: [] };
  const done = start({
    signal: controller.signal,
    onError: (error, run) => void worker.errors.push({ error, ...run }),
    onStatus: (status) => void worker.statuses.push(status),
  });
  const ended = done.catch((error) => (error === STOP ? undefined : Promise.reject(error)));
  let isExpected = false;
  ended.catch(() => {});
  const stop = () => (controller.abort(STOP), ended);
  onTestFinished(() => (isExpected ? undefined : stop()));
  return Object.assign(worker, {
    done,
    stop,
    failure: () => ((isExpected = true), done.then(expect.unreachable, (error) => error)),
    reaches: (status) => Promise.race([done, expect.poll(() => worker.statuses.at(-1)).toBe(status)]),
  });
}

/** `runs` has each event with its context, from the start of its run. */
export function consumer(source, query, options = {}, handler = () => {}) {
  const runs = [];
  const handle = (event, context) => (runs.push({ ...event, ...context }), handler(event, context));
  const worker = running((common) => consume(source, query, handle, { name: 'test', ...common, ...options }));
  const brief = () => runs.map(({ type, id }) => `${type} ${id}`);
  return Object.assign(worker, { runs, brief, sees: (...events) => expect.poll(brief).toEqual(events) });
}

/** The runs of a consumer that ends when it is idle. */
export async function drain(source, query, options = {}, handler = undefined) {
  const once = consumer(source, query, { until: 'idle', ...options }, handler);
  await once.done;
  return once;
}

export function worker(repository, query, handler, options = {}) {
  const runs = [];
  const handle = (job, context) => (runs.push({ job, ...context }), handler(job, context));
  const started = running(({ onStatus, ...common }) => work(repository, query, handle, { ...common, ...options }));
  return Object.assign(started, { runs, ids: () => runs.map(({ job }) => job.id) });
}

/** What a database holds, without liverepo. */
export function rawOf({ name, server }) {
  const { otherClient: client } = server;
  if (name === 'firebase') {
    return {
      record: async (collection, id) => (await client.ref(collection).child(id).get()).val(),
      patch: (collection, id, fields) => client.ref(collection).child(id).update(fields),
      /** Each text of the consumers that have this name, by its path. */
      async state(consumerName) {
        const leaves = (value, path) =>
          typeof value === 'object'
            ? Object.entries(value ?? {}).flatMap(([key, child]) => leaves(child, [...path, key]))
            : [[path.join('/'), value]];
        const all = leaves((await client.ref('_liverepo/consumers').get()).val(), []);
        return Object.fromEntries(all.filter(([path]) => path.startsWith(`${consumerName}~`)));
      },
      putState: (path, text) => client.ref('_liverepo/consumers').child(path).set(text),
    };
  }
  const state = () => client.collection('liverepo.consumers');
  return {
    record: (collection, _id) => client.collection(collection).findOne({ _id }),
    patch: (collection, _id, $set) => client.collection(collection).updateOne({ _id }, { $set }),
    async state(consumerName) {
      const all = await state()
        .find({ _id: { $regex: `^${consumerName}~` } })
        .toArray();
      return Object.fromEntries(all.map(({ _id, text }) => [_id, text]));
    },
    putState: (_id, text) =>
      text ? state().replaceOne({ _id }, { text }, { upsert: true }) : state().deleteOne({ _id }),
  };
}
