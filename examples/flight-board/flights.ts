import type { Reference } from 'firebase-admin/database';
import { average, count, not, one } from 'liverepo';
import type { ClosableIterator, LiveOptions, Page, PageQuery, Query, Relation, WithId } from 'liverepo';
import { FirebaseRepository } from 'liverepo/firebase';
import { z } from 'zod';
import type { AirportRepository } from './airports.js';

const flightSchema = z.object({
  date: z.date(),
  origin: z.string(),
  destination: z.string(),
  distance: z.number(),
  delay: z.int(),
  report: z.object({ at: z.date(), note: z.string() }).optional(),
});

export type Flight = z.infer<typeof flightSchema>;

type Place = { id: string; name: string; city: string } | null;

/** A flight, with its two airports. */
export type BoardRow = WithId<Flight> & { from: Place; to: Place };

/** How many flights have left an airport, and their mean delay in minutes. */
export interface AirportTotals {
  origin: string;
  flights: number;
  meanDelay: number | null;
}

const INDEXES = ['date', 'origin', 'delay', 'report.at'] as const;

/** The security rules for the location of the flights. Only the service, as an admin, may read and write there. */
export const FLIGHT_RULES = { '.indexOn': INDEXES.map((field) => field.replace('.', '/')) };

export const BOARD_ROWS = 10;
const REPORT_ROWS = 3;
const AIRPORT_ROWS = 6;

/** Flights, in the Realtime Database. Each comes with its airports, from MongoDB. */
export class FlightRepository extends FirebaseRepository<Flight> {
  readonly #include: { from: Relation<'origin', Place>; to: Relation<'destination', Place> };

  constructor(ref: Reference, airports: AirportRepository) {
    super(ref, { schema: flightSchema, indexes: INDEXES, fields: { date: 'date', 'report.at': 'date' } });
    this.#include = {
      from: one(airports, 'origin', { select: ['name', 'city'] }),
      to: one(airports, 'destination', { select: ['name', 'city'] }),
    };
  }

  details(id: string): Promise<BoardRow> {
    return this.getOrThrow(id, { include: this.#include });
  }

  /** One page of flights, by default the latest first. */
  history(query: PageQuery<Flight>): Promise<Page<BoardRow>> {
    return this.page({ orderBy: { date: 'desc' }, ...query, include: this.#include });
  }

  /** The latest flights, and again whenever one of them or one of their airports changes. */
  board(query: Query<Flight>, options?: LiveOptions): ClosableIterator<BoardRow[]> {
    return this.live({ orderBy: { date: 'desc' }, limit: BOARD_ROWS, ...query, include: this.#include }, options);
  }

  /** The flights whose delays were reported last, live. */
  latestReports(options?: LiveOptions): ClosableIterator<BoardRow[]> {
    return this.live(
      {
        where: { 'report.at': not(null) },
        orderBy: { 'report.at': 'desc' },
        limit: REPORT_ROWS,
        include: this.#include,
      },
      options,
    );
  }

  /** The airports with the most flights, live. All viewers share one download of the flights and one set of totals. */
  totalsByAirport(options?: LiveOptions): ClosableIterator<AirportTotals[]> {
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

  reportDelay(id: string, { delay, note }: { delay: number; note: string }): Promise<WithId<Flight>> {
    return this.update(id, { delay, report: { at: new Date(), note } });
  }
}
