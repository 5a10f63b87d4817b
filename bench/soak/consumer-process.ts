import { setMaxListeners } from 'node:events';
import { freeze } from '../../test/support/freeze.js';
import { compiledCode, settledHeap } from '../support/heap.js';
import { serve } from '../support/worker.js';
import { AppCalls } from './app-calls.js';
import { Audience } from './audience.js';
import { connect, type Clients, type Route } from './clients.js';
import type { Activity } from './consumer.js';
import { Findings, type Counts } from './findings.js';
import { countListeners } from './listeners.js';
import { Random } from './random.js';
import { Witness } from './witness.js';

// The loader turns them on, and each map that a stack trace then parses stays on the heap like a leak.
process.setSourceMapsEnabled(false);

const findings = new Findings();
const activity: Activity = { started: 0, values: 0, reconnections: 0, stalenessChecks: 0, slowestRecoveryMs: 0 };
const { signal } = new AbortController();
setMaxListeners(Infinity, signal);

let clients: Clients;
let oracle: Clients;
let audience: Audience;
let appCalls: AppCalls;

const api = {
  async open(faulted: Route, direct: Route, seed: number): Promise<void> {
    [clients, oracle] = await Promise.all([connect(faulted), connect(direct)]);
    audience = new Audience(seed, { clients, findings, activity, signal, witness: new Witness(oracle) });
    appCalls = new AppCalls(clients.database, new Random(seed, 'app calls'));
  },
  start: (size: number): void => audience.start(size),
  stop: (): Promise<void> => audience.stop(),
  resumeChurn(): void {
    audience.resumeChurn();
    appCalls.resume();
  },
  async pauseChurn(): Promise<void> {
    await Promise.all([audience.pauseChurn(), appCalls.pause()]);
  },
  recover: (faultsEndedAt: number): Promise<void> => audience.recover(faultsEndedAt),
  converge: (): Promise<void> => audience.converge(oracle),
  heap: settledHeap,
  compiledCode,
  listeners: (): number => countListeners(clients, signal),
  activity: (): Activity => activity,
  appCalls: (): number => appCalls.count,
  freeze,
  counts: (): Counts => findings.counts,
};

export type ConsumerApi = typeof api;
serve(api);
