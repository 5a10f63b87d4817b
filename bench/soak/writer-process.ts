import { setTimeout as delay } from 'node:timers/promises';
import { freeze } from '../../test/support/freeze.js';
import { serve } from '../support/worker.js';
import { connect, type Route } from './clients.js';
import { Findings, type Counts } from './findings.js';
import type { Ledger } from './ledger.js';
import { Random } from './random.js';
import { DATABASES } from './records.js';
import { Writer } from './writer.js';

const findings = new Findings();
const writers: Writer[] = [];
let isWriting = false;
let writing: Promise<unknown> = Promise.resolve();

async function keepWriting(writer: Writer, pauseMs: number): Promise<void> {
  while (isWriting) await Promise.all([writer.step(), delay(pauseMs)]);
}

const api = {
  /** Starts a writer on each database for each list of slots. */
  async open(route: Route, seed: number, shares: number[][]): Promise<void> {
    const clients = await connect(route);
    for (const database of DATABASES) {
      for (const slots of shares) {
        const random = new Random(seed, `${database} writer ${slots[0]}`);
        writers.push(new Writer(database, clients[database], slots, random, findings));
      }
    }
    await Promise.all(writers.map((writer) => writer.fill()));
  },

  resume(pauseMs: number): void {
    isWriting = true;
    writing = Promise.all(writers.map((writer) => keepWriting(writer, pauseMs)));
  },

  async pause(): Promise<Ledger[]> {
    isWriting = false;
    await writing;
    return writers.map((writer) => writer.takeLedger());
  },

  freeze,
  counts: (): Counts => findings.counts,
};

export type WriterApi = typeof api;
serve(api);
