import type { WebSocket } from 'ws';
import { isJsonObject, tryParseJson } from '../rtdb/json.js';
import type { Namespace } from '../rtdb/store/namespace.js';
import type { Namespaces } from '../rtdb/store/namespaces.js';
import { messageOf, show } from '../show.js';
import { clearInterval, setInterval } from '../timers.js';
import { coverageOf } from './coverage.js';
import { coverageHtml } from './coverage-html.js';
import { dataRows, type Roots } from './data-view.js';
import type { Picture, Wish } from './messages.js';
import { requestsPicture } from './requests-view.js';

const REFRESH_MS = 200;

/**
 * Keeps one open page up to date. It looks a few times a second, and is not told of changes, so a write does no work
 * for it, and a burst of them is one picture.
 */
export class LiveView {
  readonly #webSocket: WebSocket;
  readonly #namespaces: Namespaces;
  readonly #usualNamespace: Namespace;
  #wish: Wish | undefined;
  #seen: (Roots & { readonly namespace: Namespace }) | undefined;
  #sent = '';

  constructor(webSocket: WebSocket, namespaces: Namespaces, usualNamespace: Namespace) {
    this.#webSocket = webSocket;
    this.#namespaces = namespaces;
    this.#usualNamespace = usualNamespace;
  }

  start(): void {
    const timer = setInterval(() => this.#refresh(), REFRESH_MS).unref();
    this.#webSocket.on('close', () => clearInterval(timer));
    this.#webSocket.on('message', (message: Buffer) => {
      const json = tryParseJson(message.toString());
      // Only the page speaks here, so its fields go unchecked. Anything but a wish just fails the picture.
      this.#wish = (isJsonObject(json) ? json : {}) as unknown as Wish;
      this.#sent = '';
      this.#refresh();
    });
  }

  #refresh(): void {
    // A page that is behind skips pictures.
    if (this.#wish === undefined || this.#webSocket.bufferedAmount > 0) return;
    const text = JSON.stringify(this.#picture(this.#wish));
    if (text !== this.#sent) this.#webSocket.send((this.#sent = text));
  }

  #picture(wish: Wish): Picture {
    const all = this.#namespaces.all();
    const name = (typeof wish.namespace === 'string' && wish.namespace.toLowerCase()) || this.#usualNamespace.name;
    const frame = { namespace: name, namespaces: all.map((each) => each.name) };
    try {
      const namespace = all.find((each) => each.name === name);
      const roots = namespace && this.#look(namespace);
      if (wish.view === 'requests') return { ...frame, ...requestsPicture(wish, this.#namespaces) };
      if (!roots) throw new Error(`No client has opened ${show(name)}. Choose another namespace, or wait for one.`);
      if (wish.view === 'data') return { ...frame, view: 'data', rows: dataRows(wish, roots) };
      return { ...frame, view: 'rules', html: coverageHtml(coverageOf(namespace, this.#namespaces, wish.all)) };
    } catch (error) {
      return { ...frame, view: 'error', message: messageOf(error) };
    }
  }

  #look(namespace: Namespace): Roots {
    const now = namespace.root;
    const before = this.#seen?.namespace === namespace ? this.#seen.now : now;
    const revision = (this.#seen?.revision ?? 0) + Number(now !== before);
    this.#seen = { namespace, now, before, revision };
    return this.#seen;
  }
}
