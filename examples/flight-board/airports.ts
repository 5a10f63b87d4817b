import { increment, type CallOptions, type Page, type PageQuery, type WithId } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import { Schema, type Connection } from 'mongoose';

export interface Airport {
  name: string;
  city: string;
  state: string;
  departures: number;
}

type AirportDocument = Airport & { _id: string };

const airportSchema = new Schema<AirportDocument>({
  _id: String,
  name: { type: String, required: true },
  city: { type: String, required: true },
  state: { type: String, required: true },
  departures: { type: Number, default: 0 },
}).index({ departures: -1, _id: -1 });

/** Airports, in MongoDB. The id of an airport is its code. */
export class AirportRepository extends MongooseRepository<AirportDocument> {
  constructor(connection: Connection) {
    super(connection.model('Airport', airportSchema));
  }

  busiest(query: PageQuery<Airport>): Promise<Page<WithId<Airport>>> {
    return this.page({ ...query, orderBy: { departures: 'desc' } });
  }

  async countDepartures(code: string, count: number, options?: CallOptions): Promise<void> {
    await this.update(code, { departures: increment(count) }, options);
  }
}
