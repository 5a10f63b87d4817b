import { RefusingFront } from '../../test/support/refusing-front.js';
import { Relay, type RelayedConnection } from '../../test/support/relay.js';
import { startServerProcess } from '../support/servers.js';
import { BackgroundCrew } from './background-crew.js';
import type { Route } from './clients.js';
import { startSoakCluster } from './cluster.js';
import { Findings } from './findings.js';
import { mongoFaults } from './mongo-faults.js';
import { MongoServers } from './mongo-servers.js';
import type { Freeze } from './network-faults.js';
import { Random } from './random.js';
import { INDEXES } from './records.js';
import { replicaSetFaults } from './replica-set-faults.js';
import { rtdbFaults } from './rtdb-faults.js';
import { Saboteur } from './saboteur.js';
import { socksTo } from './socks.js';

/** The servers, with a relay and a saboteur for each. They end with this process. */
export interface Stage {
  readonly direct: Route;
  readonly faulted: Route;
  readonly mongoServers: MongoServers;
  readonly crew: BackgroundCrew;
  readonly saboteurs: readonly Saboteur[];
  /** Those of this process. */
  readonly findings: Findings;
  /** For each client process, the way to freeze it. Whoever starts the process adds it. */
  readonly freezers: ((milliseconds: number) => Promise<void>)[];
}

/** @param only Keeps just the faults whose names contain one of these. */
export async function setStage(seed: number, only: readonly string[], isSharded: boolean): Promise<Stage> {
  const servers = await startServerProcess();
  const cluster = isSharded ? await startSoakCluster() : undefined;
  const [mongoUri, firebaseUrl] = await Promise.all([
    cluster?.uri ?? servers.call('mongo', 3),
    servers.call('firebase', [...INDEXES, 'status']),
  ]);
  const mongoServers = new MongoServers(mongoUri);
  const mongoRelay = await Relay.start(socksTo(mongoServers.ports));
  const front = await RefusingFront.start(Number(new URL(firebaseUrl).port));
  const rtdbRelay = await Relay.start(front.port);
  const direct = { mongoUri, firebaseUrl };
  const routeVia = ({ port }: Relay): Route => ({
    mongoUri,
    firebaseUrl: Object.assign(new URL(firebaseUrl), { port }).href,
    socksPort: mongoRelay.port,
  });
  // It has no faults of its own, and only tells the workers' sockets from the others.
  const crewRelay = await Relay.start(rtdbRelay.port);
  const isOfWorker = ({ client }: RelayedConnection): boolean =>
    crewRelay.connections().some(({ server }) => server.localPort === client.remotePort);
  const crew = await BackgroundCrew.start(routeVia(crewRelay), direct);

  const freezers: Stage['freezers'] = [];
  const freeze: Freeze = (milliseconds, random) => random.pick(freezers)(milliseconds);
  const findings = new Findings();
  const faults = {
    mongo: {
      ...mongoFaults(mongoRelay, mongoServers, freeze),
      ...(cluster?.faults ?? replicaSetFaults(mongoServers.members)),
    },
    chunks: cluster?.migrations ?? {},
    rtdb: rtdbFaults(rtdbRelay, front, freeze, findings, isOfWorker),
    workers: crew.faults,
  };
  const saboteurs = Object.entries(faults).flatMap(([database, all]) => {
    const kept = Object.entries(all).filter(([name]) => only.some((text) => `${database}: ${name}`.includes(text)));
    return kept.length > 0
      ? new Saboteur(database, Object.fromEntries(kept), new Random(seed, `${database} faults`))
      : [];
  });
  return {
    direct,
    faulted: routeVia(rtdbRelay),
    mongoServers,
    crew,
    saboteurs,
    findings,
    freezers,
  };
}
