import mongoose, { type Connection, type ConnectOptions } from 'mongoose';
import { saveProfile, startProfile } from '../support/profile.js';
import type { ServerApi } from '../support/server-process.js';
import { startServerProcess } from '../support/servers.js';
import type { Worker } from '../support/worker.js';
import { alternate, type Measured, type NamedSide } from './alternate.js';
import { Link } from './link.js';
import type { Result, Timing } from './results.js';
import { median, spread } from './statistics.js';
import type { Side, Trial } from './trial.js';

export interface Settings {
  /** Replaces the number of rounds that each comparison asks for. */
  readonly rounds: number | undefined;
  /** Whether to check only that the cases work, with no warm-up. */
  readonly isSmoke: boolean;
  readonly isProfiled: boolean;
}

export interface Baseline extends NamedSide {
  readonly target?: number | undefined;
}

type Summary = (durations: readonly number[]) => number;

export interface Comparison {
  readonly work: string;
  readonly liverepo: Side;
  readonly baselines: readonly Baseline[];
  /** The part of the work that every side has to do. Its figure is taken off theirs, round by round. */
  readonly common?: NamedSide;
  /** Rounds that are run and checked, but not counted. */
  readonly warmUp: number;
  readonly rounds: number;
  /** For sides that time each step: a row for each of these summaries of a round. */
  readonly summaries?: Readonly<Record<string, Summary>>;
}

export type Case = (bench: Bench) => Promise<void>;

/** What a case gets: servers of its own, and a place for its results. */
export class Bench implements AsyncDisposable {
  readonly results: Result[] = [];
  mongoVersion: string | undefined;
  #profiles = 0;
  #mongoUri: string | undefined;
  readonly #servers: Worker<ServerApi>[] = [];
  readonly #embedded: Worker<ServerApi>[] = [];
  readonly #links: Link[] = [];
  readonly #connections: Connection[] = [];

  constructor(
    private readonly name: string,
    private readonly settings: Settings,
  ) {}

  /** A size for work that takes long to set up or to run: `size` itself, or a tenth of it in a smoke test. */
  scaled(size: number): number {
    return this.settings.isSmoke ? size / 10 : size;
  }

  /** A new connection to this case's mongod. */
  async connectMongo(options: ConnectOptions = {}): Promise<Connection> {
    return this.#connect(await this.#startMongo(), options);
  }

  /** A new connection to this case's mongod, through a relay. */
  async connectFarMongo(options: ConnectOptions): Promise<{ link: Link; connection: Connection }> {
    // Without `directConnection`, the driver would learn the member's own address and go round the relay.
    const link = await this.linkTo((await this.#startMongo()).replace(/\?.*/, '?directConnection=true'));
    return { link, connection: await this.#connect(link.url, options) };
  }

  /** Puts a relay in front of one of this case's servers. */
  async linkTo(url: string): Promise<Link> {
    const link = await Link.to(url);
    this.#links.push(link);
    return link;
  }

  /** Starts an embedded RTDB server, and gives its URL. */
  async startFirebase(indexes = ['delay', 'origin']): Promise<string> {
    const server = await this.#startServerProcess();
    this.#embedded.push(server);
    return server.call('firebase', indexes);
  }

  async compare({ work, liverepo, warmUp, rounds, summaries, baselines, common }: Comparison): Promise<void> {
    const subject = { name: 'liverepo', run: liverepo };
    // A baseline spends its time in the same SDK functions, and would blur the profile.
    const others = this.settings.isProfiled ? [] : baselines;
    const sides = [subject, ...others, ...(common ? [common] : [])];
    await alternate(sides, this.settings.isSmoke ? 0 : warmUp);
    const measure = (): Promise<Measured> => alternate(sides, this.settings.rounds ?? rounds);
    const measured = await (this.settings.isProfiled ? this.#profile(measure) : measure());
    for (const [label, summarize] of Object.entries(summaries ?? { '': median })) {
      const shared = toTiming((common && measured.get(common)) ?? [], summarize).samples;
      const timingOf = (side: NamedSide): Timing => toTiming(measured.get(side) ?? [], summarize, shared);
      const row = { kind: 'speed', work: label ? `${work}, ${label}` : work, ...timingOf(subject) } as const;
      if (others.length === 0) this.results.push(row);
      for (const other of others) {
        this.results.push({ ...row, baseline: { name: other.name, ...timingOf(other) }, target: other.target });
      }
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all(this.#connections.map((connection) => connection.destroy()));
    await Promise.all([...this.#links, ...this.#servers].map((server) => server[Symbol.asyncDispose]()));
  }

  async #startMongo(): Promise<string> {
    return (this.#mongoUri ??= await (await this.#startServerProcess()).call('mongo', 1));
  }

  async #connect(uri: string, options: ConnectOptions): Promise<Connection> {
    const connection = await mongoose.createConnection(uri, options).asPromise();
    this.#connections.push(connection);
    this.mongoVersion ??= (await connection.getClient().db().admin().buildInfo()).version as string;
    return connection;
  }

  /** Profiles this process and each embedded server. */
  async #profile<T>(work: () => Promise<T>): Promise<T> {
    const name = `${this.name}-${++this.#profiles}`;
    await Promise.all([startProfile(), ...this.#embedded.map((server) => server.call('startProfile'))]);
    const outcome = await work();
    await saveProfile(name);
    await Promise.all(this.#embedded.map((server, index) => server.call('saveProfile', `${name}.server-${index + 1}`)));
    return outcome;
  }

  async #startServerProcess(): Promise<Worker<ServerApi>> {
    const server = await startServerProcess();
    this.#servers.push(server);
    return server;
  }
}

function toTiming(trials: readonly Omit<Trial, 'answer'>[], summarize: Summary, less: readonly number[] = []): Timing {
  // A difference that is lost in the noise of what was taken off counts as that noise, and never as less than nothing.
  const noise = less.length > 0 ? spread(less) * median(less) : 0;
  return {
    samples: trials.map(({ durations }, round) => Math.max(summarize(durations) - (less[round] ?? 0), noise)),
    traffic: trials.flatMap(({ traffic }) => traffic ?? []),
  };
}
