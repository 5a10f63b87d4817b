// One instance of a service. Its handlers leave their work to the test, which can so hold them at any point.
import { missPauses } from './clock.js';
import { increment } from '../../../../src/index.js';
import { consume, work } from '../../../../src/workers/index.js';

const controllers = new Map();
const replies = new Map();
let lastNumber = 0;

function tell(member, type, value, call?) {
  process.send({ member, type, value, call });
}

function ask(member, type, value) {
  const call = ++lastNumber;
  tell(member, type, value, call);
  return new Promise((resolve) => replies.set(call, resolve)).finally(() => replies.delete(call));
}

/** It goes on after its signal has aborted, as does a request that has been sent. */
async function handle(member, { id, ...subject }, { signal, ...context }) {
  const run = { ...context, id, subject, number: ++lastNumber };
  signal.addEventListener('abort', () => tell(member, 'aborted', run.number));
  await ask(member, 'started', run);
  await ask(member, 'acted', run.number);
}

async function serve(member, { kind, url, collection, query, options }, signal) {
  // Loading an SDK is most of what a process costs, so it loads only one.
  const { open } = await (url.startsWith('mongodb:') ? import('./mongodb.js') : import('./rtdb.js'));
  const { repo, disconnect } = await open(url, collection);
  tell(member, 'opened');
  const onError = (error) => tell(member, 'error', String(error));
  const onStatus = (status) => tell(member, 'status', status);
  const onEvent = (event, context) => handle(member, event, context);
  async function onJob(job, context) {
    await handle(member, job, context);
    return { status: 'done', by: member, finishes: increment(1) };
  }
  try {
    if (kind === 'work') await work(repo, query, onJob, { ...options, signal, onError });
    else await consume(repo, query, onEvent, { ...options, name: collection, signal, onError, onStatus });
  } finally {
    await repo.close();
    await disconnect();
  }
}

async function join(member, role) {
  const controller = new AbortController();
  controllers.set(member, controller);
  try {
    await serve(member, role, controller.signal);
    tell(member, 'ended', 'It resolved, though its repository was open.');
  } catch (error) {
    tell(member, 'ended', error === controller.signal.reason ? undefined : error.stack);
  }
}

process.on('disconnect', () => process.exit());
process.on('message', ({ type, member, value }) => {
  if (type === 'join') void join(member, value);
  else if (type === 'leave') controllers.get(member).abort();
  else if (type === 'missPauses') missPauses(value);
  else replies.get(value)();
});
