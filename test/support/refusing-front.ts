import { once } from 'node:events';
import type { IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { WebSocket, WebSocketServer } from 'ws';

interface Refusal {
  readonly times?: number;
  readonly status?: string;
  readonly text?: string;
}

interface HeldAnswer {
  readonly text: string;
  pass(): void;
}

const REQUEST = /^{"t":"d","d":{"r":(\d+),"a":"(\w)"/;
const FRAME_LENGTH = 16_384;

/** Stands on loopback in front of our RTDB server, and answers chosen requests with statuses that only Firebase gives. */
export class RefusingFront {
  /** How many requests it has refused. */
  refused = 0;
  #rule = { actions: '', times: 0, status: '', text: '' };
  #held: (() => void)[] | undefined;
  #answers: HeldAnswer[] | undefined;
  readonly #server = new WebSocketServer({ host: '127.0.0.1', port: 0 });

  private constructor(private readonly targetPort: number) {
    this.#server.on('connection', (client, request) => this.#join(client, request));
  }

  static async start(targetPort: number): Promise<RefusingFront> {
    const front = new RefusingFront(targetPort);
    await once(front.#server, 'listening');
    return front;
  }

  get port(): number {
    return (this.#server.address() as AddressInfo).port;
  }

  /** The actions are letters of the wire protocol: q listens, g gets, m updates, and p sets or transacts. */
  refuse(actions: string, refusal?: Refusal): void {
    this.#rule = { actions, times: Infinity, status: 'unavailable', text: 'The service is unavailable', ...refusal };
  }

  /** As one long operation does: new sockets get their handshake, and no request is handled until the result is called. */
  block(): () => void {
    const held: (() => void)[] = (this.#held = []);
    return () => {
      this.#held = undefined;
      for (const handle of held) handle();
    };
  }

  /** Keeps back the server's messages from now on, apart from handshakes, so that a test can pass them one at a time. */
  holdAnswers(): { held: readonly HeldAnswer[]; pass(count: number): void; resume(): void } {
    const held: HeldAnswer[] = (this.#answers = []);
    const pass = (count: number): void => held.splice(0, count).forEach((answer) => answer.pass());
    const resume = (): void => {
      this.#answers = undefined;
      pass(Infinity);
    };
    return { held, pass, resume };
  }

  cut(): void {
    for (const client of this.#server.clients) client.terminate();
  }

  stop(): void {
    this.cut();
    this.#server.close();
  }

  #join(client: WebSocket, { url, headers }: IncomingMessage): void {
    // The server tells a client to reconnect to the host that it asked for.
    const server = new WebSocket(`ws://127.0.0.1:${this.targetPort}${url}`, { headers: { host: headers.host } });
    server.on('message', (message: Buffer) => {
      const pass = (): void => client.send(message, { binary: false });
      const text = this.#answers && message.toString();
      if (text?.startsWith('{"t":"d"')) this.#answers?.push({ text, pass });
      else pass();
    });
    const inTurn = (handle: () => void): unknown => (this.#held ? this.#held.push(handle) : handle());
    client.on('message', (message: Buffer) =>
      inTurn(() => {
        const answer = this.#refusalOf(message.toString());
        if (answer) client.send(answer);
        else server.send(message, { binary: false });
      }),
    );
    server.on('error', () => client.terminate()).on('close', () => client.terminate());
    client.on('error', () => client.terminate()).on('close', () => inTurn(() => server.close()));
  }

  /** A request that is split over several frames is let through. */
  #refusalOf(message: string): string | undefined {
    const [, number, action] = (message.length < FRAME_LENGTH && REQUEST.exec(message)) || [];
    const rule = this.#rule;
    if (!action || !rule.actions.includes(action) || rule.times-- <= 0) return undefined;
    this.refused++;
    return JSON.stringify({ t: 'd', d: { r: Number(number), b: { s: rule.status, d: rule.text } } });
  }
}
