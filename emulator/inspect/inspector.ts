import { readFile } from 'node:fs/promises';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { createRequire } from 'node:module';
import { extname } from 'node:path';
import type { Duplex } from 'node:stream';
import { WebSocketServer } from 'ws';
import { MEBIBYTE } from '../rtdb/limits.js';
import { errorReply, type Reply, replyFor, sendReply } from '../rtdb/rest/reply.js';
import type { Namespaces } from '../rtdb/store/namespaces.js';
import type { Target } from '../rtdb/target.js';
import { parsePath } from '../rtdb/tree/path.js';
import { coverageOf } from './coverage.js';
import { coveragePage } from './coverage-html.js';
import { editableValue } from './data-view.js';
import { DENIALS_PATHNAME, feedDenials } from './denial-feed.js';
import { LiveView } from './live-view.js';

const HOME = '/.inspect/';
const PAGE_FILE = /^[a-z-]+\.(?:css|js)$/;
const TYPES: Partial<Record<string, string>> = { '.html': 'text/html', '.css': 'text/css', '.js': 'text/javascript' };

// The page shows what clients wrote, and acts as an admin. So it runs only its own files, and inside no other page.
const LOCKED = "default-src 'none'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
const PAGE_POLICY = `${LOCKED}; script-src 'self'; style-src 'self'; connect-src 'self'`;
const REPORT_POLICY = `${LOCKED}; style-src 'unsafe-inline'`;

/** No key can start with a dot, so these paths name no data. A browser that asks for `/` wants the page too. */
export function isForInspector({ method, headers }: IncomingMessage, { pathname }: Target): boolean {
  if (pathname === '/') return method === 'GET' && headers.accept?.includes('text/html') === true;
  return `${pathname}/`.startsWith(HOME);
}

/** Serves `/.inspect/`, to requests that have passed the checks of `Host` and `Origin`. It changes no data: the page uses REST. */
export class Inspector {
  readonly #namespaces: Namespaces;
  readonly #webSockets = new WebSocketServer({ noServer: true, maxPayload: MEBIBYTE });

  constructor(namespaces: Namespaces) {
    this.#namespaces = namespaces;
  }

  /** It never rejects. */
  async serve({ method }: IncomingMessage, response: ServerResponse, target: Target): Promise<void> {
    response.setHeader('X-Content-Type-Options', 'nosniff');
    try {
      const isRead = method === 'GET' || method === 'HEAD';
      sendReply(response, isRead ? await this.#route(target) : errorReply(405, 'Unsupported request type'));
    } catch (error) {
      sendReply(response, replyFor(error));
    }
  }

  /** Tells whether the path is one of its own. */
  upgrade(request: IncomingMessage, socket: Duplex, head: Buffer, { pathname, namespace }: Target): boolean {
    if (pathname !== `${HOME}live` && pathname !== DENIALS_PATHNAME) return false;
    this.#webSockets.handleUpgrade(request, socket, head, (webSocket) => {
      // The library closes the socket after a protocol error.
      webSocket.on('error', () => {});
      if (pathname === DENIALS_PATHNAME) feedDenials(webSocket, namespace.denials);
      else new LiveView(webSocket, this.#namespaces, namespace).start();
    });
    return true;
  }

  close(): void {
    for (const webSocket of this.#webSockets.clients) webSocket.terminate();
    this.#webSockets.close();
  }

  async #route(target: Target): Promise<Reply> {
    const { pathname, params } = target;
    if (!pathname.startsWith(HOME))
      return { status: 302, headers: { Location: `${HOME}?ns=${target.namespace.name}` } };
    const name = pathname.slice(HOME.length);
    if (name === 'value') return json(editableValue(target.namespace.root.at(parsePath(params.get('path') ?? ''))));
    if (name === 'coverage' || name === 'coverage.json') {
      const coverage = coverageOf(target.namespace, this.#namespaces, params.get('all') === 'true');
      if (name === 'coverage.json') return json(coverage);
      return file('coverage.html', coveragePage(coverage, await readPageFile('style.css')), REPORT_POLICY);
    }
    if (name === '') return file('index.html', await readPageFile('index.html'));
    const text = PAGE_FILE.test(name) ? await readPageFile(name).catch(() => undefined) : undefined;
    return text === undefined ? errorReply(404, `There is no ${pathname}. The page is at ${HOME}`) : file(name, text);
  }
}

function json(value: object): Reply {
  return { status: 200, body: `${JSON.stringify(value, null, 2)}\n` };
}

function file(name: string, body: string, policy = PAGE_POLICY): Reply {
  const headers = { 'Content-Type': `${TYPES[extname(name)]}; charset=utf-8`, 'Content-Security-Policy': policy };
  return { status: 200, body, headers };
}

async function readPageFile(name: string): Promise<string> {
  try {
    return await readFile(createRequire(import.meta.url).resolve(`./page/${name}`), 'utf8');
  } catch (cause) {
    throw new Error('The files of the page are missing. If this is a bundle, leave liverepo/emulator out of it.', {
      cause,
    });
  }
}
