import { once } from 'node:events';
import { onTestFinished } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { firebaseClient } from '../support/servers.js';

/**
 * A client whose requests can be looked at. `reads` lists its `get` and listen requests, `refuse` picks those that the
 * tap answers as a busy server does, and `swallow` those that get no answer at all.
 */
export async function tappedClient({ emulator }) {
  const tap = { reads: [], received: 0, refuse: (_) => false, swallow: (_) => false };
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  server.on('connection', (client, { url, headers }) => {
    const upstream = new WebSocket(`ws://127.0.0.1:${emulator.port}${url}`, { headers: { host: headers.host } });
    upstream.on('message', (data) => {
      tap.received += data.length;
      client.send(String(data));
    });
    client.on('message', (data) => {
      const { r, a, b } = /^\{"t":"d".*\}$/.test(String(data)) ? JSON.parse(String(data)).d : {};
      const read = ['g', 'q'].includes(a) && { isListen: a === 'q', path: b.p, query: b.q ?? {} };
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
  return Object.assign(tap, { db: firebaseClient(server.address().port, emulator.namespace) });
}

/** The warnings of this process from now on that are about `subject`. */
export function warningsAbout(subject) {
  const warnings = [];
  const listener = ({ code, message }) => message.includes(subject) && warnings.push({ code, message });
  process.on('warning', listener);
  onTestFinished(() => void process.off('warning', listener));
  return warnings;
}
