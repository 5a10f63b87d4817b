import { average, count, gte, type ClosableIterator, type LiveOptions } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import { consume } from 'liverepo/workers';
import { Schema, type Connection } from 'mongoose';
import type { AirportTotals, FlightRepository } from './flights.js';

interface LongDelay {
  _id: string;
  origin: string;
  delay: number;
}

const longDelaySchema = new Schema<LongDelay>({ _id: String, origin: String, delay: Number });

const AN_HOUR = 60;
const AIRPORT_ROWS = 3;

/** A copy, in MongoDB, of the flights that left an hour late or more. */
export class LongDelayRepository extends MongooseRepository<LongDelay> {
  constructor(connection: Connection) {
    super(connection.model('LongDelay', longDelaySchema));
  }

  /**
   * Keeps the copy right until `flights` is closed. One instance of the service does the work, and it catches up with
   * what has changed while none was running. A run may repeat, which does no harm to a `set` or a `delete`.
   */
  copyFrom(flights: FlightRepository): Promise<void> {
    return consume(
      flights,
      { where: { delay: gte(AN_HOUR) }, select: ['origin', 'delay'] },
      async (event, { signal }) => {
        if (event.type === 'removed') await this.delete(event.id, { signal });
        else await this.set(event.id, event.record, { signal });
      },
      { name: 'long-delays', concurrency: 8 },
    );
  }

  /** The airports with the most long delays, live. */
  worstAirports(options?: LiveOptions): ClosableIterator<AirportTotals[]> {
    return this.liveAggregate(
      {
        groupBy: { origin: 'origin' },
        compute: { flights: count(), meanDelay: average('delay') },
        orderBy: { flights: 'desc' },
        limit: AIRPORT_ROWS,
      },
      options,
    );
  }
}
