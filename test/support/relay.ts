import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';

/** A loopback port, or a function that tells which one a new client is to be joined to. */
export type Target = number | ((client: Socket) => Promise<number>);
type Matcher = (chunk: Buffer) => boolean;

const PIECES_PER_SECOND = 50;

/** One direction of the link, which all connections share. */
class Lane {
  bytes = 0;
  latency = 0;
  bytesPerSecond = Infinity;
  #freeAt = 0;

  /** Waits for as long as the link takes to carry `size` bytes after those that are ahead of them. */
  async carry(size: number): Promise<void> {
    const now = performance.now();
    this.#freeAt = Math.max(this.#freeAt, now) + (size / this.bytesPerSecond) * 1000;
    await sleep(this.#freeAt - now);
  }
}

/** One direction of one connection. It keeps its bytes in order, also when the lane's settings change. */
class Pipe {
  isBusy = false;
  #steps = 0;
  #last = Promise.resolve();

  constructor(
    private readonly from: Socket,
    private readonly lane: Lane,
    private readonly deliver: (chunk: Buffer) => void,
    private readonly resume: () => void,
  ) {}

  async send(chunk: Buffer): Promise<void> {
    if (this.lane.bytesPerSecond === Infinity) return this.afterLatency(() => this.deliver(chunk));
    // Taking one piece at a time shares the link fairly between connections.
    this.isBusy = true;
    this.from.pause();
    const size = Math.ceil(this.lane.bytesPerSecond / PIECES_PER_SECOND);
    for (let at = 0; at < chunk.length; at += size) {
      const piece = chunk.subarray(at, at + size);
      await this.lane.carry(piece.length);
      this.afterLatency(() => this.deliver(piece));
    }
    this.isBusy = false;
    this.resume();
  }

  afterLatency(step: () => void): void {
    if (this.lane.latency === 0 && this.#steps === 0) return step();
    this.#steps++;
    this.#last = Promise.all([this.#last, sleep(this.lane.latency)]).then(() => {
      this.#steps--;
      step();
    });
  }
}

export interface RelayedConnection {
  readonly client: Socket;
  readonly server: Socket;
  /** Nothing passes, not even that one side has closed: what a NAT does to a connection that it has forgotten. */
  isSilent: boolean;
}

/** A loopback TCP relay in front of a server of ours, which stands for a real network and its faults. */
export class Relay {
  #mode: 'open' | 'down' | 'stalled' | 'deaf' = 'open';
  #loseAnswerTo: Matcher | undefined;
  #silenceAt: Matcher | undefined;
  #opened = 0;
  readonly #up = new Lane();
  readonly #down = new Lane();
  /** Each connection, with the function that pauses or resumes its sockets as the mode demands. */
  readonly #connections = new Map<RelayedConnection, () => void>();
  readonly #server = createServer({ noDelay: true }, (client) => void this.#join(client).catch(() => client.destroy()));

  private constructor(private readonly target: Target) {}

  static async start(target: Target): Promise<Relay> {
    const relay = new Relay(target);
    await once(relay.#server.listen(0, '127.0.0.1'), 'listening');
    return relay;
  }

  get port(): number {
    return (this.#server.address() as AddressInfo).port;
  }

  /** Bytes from the server so far. */
  readonly received = (): number => this.#down.bytes;
  /** Bytes from clients so far. */
  readonly sent = (): number => this.#up.bytes;
  /** How many connections have been made so far. */
  readonly opened = (): number => this.#opened;
  /** Those that are open now, oldest first. */
  readonly connections = (): RelayedConnection[] => [...this.#connections.keys()];

  /** Delays each direction, so a round trip takes twice as long. */
  readonly slow = (milliseconds: number): void => {
    this.#up.latency = this.#down.latency = milliseconds;
  };

  /** Caps each direction, for all connections together. `Infinity` lifts the cap. */
  readonly throttle = (bytesPerSecond: number): void => {
    this.#up.bytesPerSecond = this.#down.bytesPerSecond = bytesPerSecond;
  };

  /** Silences connections for good, by default all that are open. Others, and new ones, work. */
  readonly silence = (connections = this.connections()): void => {
    for (const connection of connections) connection.isSilent = true;
  };

  /** Silences the connection that carries the next request that `matches`. The server does not get the request. */
  readonly silenceAt = (matches: Matcher | undefined): void => {
    this.#silenceAt = matches;
  };

  /** Delivers the next request that `matches`, and drops the connection in place of its answer. */
  readonly loseAnswerTo = (matches: Matcher): void => {
    this.#loseAnswerTo = matches;
  };

  readonly cut = (): void => this.connections().forEach((connection) => this.#drop(connection));

  /** Cuts all connections and refuses new ones, until `restore`. */
  readonly down = (): void => {
    this.#mode = 'down';
    this.cut();
  };

  /** Holds back all bytes, until `restore` lets them through. */
  readonly stall = (): void => this.#setMode('stalled');
  /** Delivers requests and loses their answers, until `restore`. */
  readonly deafen = (): void => this.#setMode('deaf');
  readonly restore = (): void => this.#setMode('open');

  readonly stop = async (): Promise<void> => {
    this.down();
    await once(this.#server.close(), 'close');
  };

  #setMode(mode: 'open' | 'stalled' | 'deaf'): void {
    // A connection that has lost bytes cannot go on.
    if (this.#mode === 'deaf') this.cut();
    this.#mode = mode;
    for (const regulate of this.#connections.values()) regulate();
  }

  #isDown(): boolean {
    return this.#mode === 'down';
  }

  async #join(client: Socket): Promise<void> {
    client.on('error', () => client.destroy());
    if (this.#isDown()) return void client.destroy();
    const port = typeof this.target === 'number' ? this.target : await this.target(client);
    if (this.#isDown() || client.destroyed) return void client.destroy();
    const server = connect({ host: '127.0.0.1', port, noDelay: true }).on('error', () => server.destroy());
    this.#opened++;
    this.#relay({ client, server, isSilent: false });
  }

  #relay(connection: RelayedConnection): void {
    const { client, server } = connection;
    let isDoomed = false;
    const regulate = (): void => {
      client[this.#mode === 'stalled' || up.isBusy ? 'pause' : 'resume']();
      server[this.#mode === 'stalled' || down.isBusy ? 'pause' : 'resume']();
    };
    const up = new Pipe(client, this.#up, (chunk) => connection.isSilent || server.write(chunk), regulate);
    const down = new Pipe(server, this.#down, (chunk) => connection.isSilent || client.write(chunk), regulate);
    const onClose = (other: Socket): void => {
      if (!connection.isSilent) other.destroySoon();
      if (other.destroyed) this.#connections.delete(connection);
    };
    client.on('close', () => up.afterLatency(() => onClose(server)));
    server.on('close', () => down.afterLatency(() => onClose(client)));
    client.on('data', (chunk: Buffer) => {
      this.#up.bytes += chunk.length;
      if (this.#loseAnswerTo?.(chunk)) [isDoomed, this.#loseAnswerTo] = [true, undefined];
      if (this.#silenceAt?.(chunk)) [connection.isSilent, this.#silenceAt] = [true, undefined];
      void up.send(chunk);
    });
    server.on('data', (chunk: Buffer) => {
      this.#down.bytes += chunk.length;
      if (isDoomed) this.#drop(connection);
      else if (this.#mode !== 'deaf') void down.send(chunk);
    });
    this.#connections.set(connection, regulate);
    regulate();
  }

  #drop(connection: RelayedConnection): void {
    this.#connections.delete(connection);
    connection.client.destroy();
    connection.server.destroy();
  }
}

/** Matches a MongoDB request that has a field of this name. A command's name is its first field. */
export function withField(name: string): Matcher {
  return (chunk) => chunk.includes(`${name}\0`);
}
