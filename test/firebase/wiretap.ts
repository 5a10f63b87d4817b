import { once } from 'node:events';
import { onTestFinished } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { firebaseClient } from '../support/servers.js';

/**
 * A client whose requests can be looked at. `reads` lists its `get` and listen requests, `refuse` picks those that the
 * tap answers as a busy server does, and `swallow` those that get no answer at all. `writes` lists its writes, each with
 * whether it has left before the answer to an earlier one. The rules bind the client if it has a `user`.
 */
export async function tappedClient({ emulator }, user = undefined) {
  const tap = { reads: [], writes: [], received: 0, refuse: (_) => false, swallow: (_) => false };
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  server.on('connection', (client, { url, headers }) => {
    const upstream = new WebSocket(`ws://127.0.0.1:${emulator.port}${url}`, { headers: { host: headers.host } });
    const unanswered = new Set();
    upstream.on('message', (data) => {
      unanswered.delete(Number(/^\{"t":"d","d":\{"r":(\d+)/.exec(String(data))?.[1]));
      tap.received += data.length;
      client.send(String(data));
    });
    client.on('message', (data) => {
      const { r, a, b } = /^\{"t":"d".*\}$/.test(String(data)) ? JSON.parse(String(data)).d : {};
      const read = ['g', 'q'].includes(a) && { isListen: a === 'q', path: b.p, query: b.q ?? {} };
      if (['p', 'm'].includes(a)) {
        tap.writes.push({ isPut: a === 'p', path: b.p, isConditional: 'h' in b, isPipelined: unanswered.size > 0 });
        unanswered.add(r);
      }
      if (read) tap.reads.push(read);
      if (read && tap.swallow(read)) return;
      if (!read || !tap.refuse(read)) return upstream.send(String(data));
      client.send(JSON.stringify({ t: 'd', d: { r, b: { s: 'unavailable', d: 'Unavailable' } } }));
    });
    upstream.on('error', () => client.terminate());
    client.on('close', () => upstream.terminate());
  });
  await once(server, 'listening');
  onTestFinished(() => {
    for (const client of server.clients) client.terminate();
    server.close();
  });
  return Object.assign(tap, { db: firebaseClient(server.address().port, emulator.namespace, user) });
}

/** The warnings of this process from now on that are about `subject`. */
export function warningsAbout(subject) {
  const warnings = [];
  const listener = ({ code, message }) => message.includes(subject) && warnings.push({ code, message });
  process.on('warning', listener);
  onTestFinished(() => void process.off('warning', listener));
  return warnings;
}
