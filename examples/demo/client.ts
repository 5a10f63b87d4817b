import type { Repository } from 'liverepo';
import type { FirebaseEmulator, MongoEmulator } from 'liverepo/emulator';
import { FirebaseRepository } from 'liverepo/firebase';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import type { Flight } from '../data/datasets.js';

const airportSchema = new mongoose.Schema({ _id: String, name: { type: String, required: true } });
const departureSchema = new mongoose.Schema({
  airport: { type: String, required: true },
  date: { type: Date, required: true },
});

/** One process's view of the data. The repositories have the same API, whichever database is behind them. */
export interface Client extends AsyncDisposable {
  readonly flights: Repository<Flight>;
  readonly airports: Repository<{ name: string }>;
  readonly departures: Repository<{ airport: string; date: Date }>;
}

/** Opens a connection of its own to each database. */
export async function connect(firebase: FirebaseEmulator, mongo: MongoEmulator): Promise<Client> {
  const connection = await mongoose.createConnection(mongo.uri).asPromise();
  const airports = new MongooseRepository(connection.model('Airport', airportSchema));
  const departures = new MongooseRepository(connection.model('Departure', departureSchema));
  const flights = new FirebaseRepository<Flight>(firebase.database().ref('flights'), {
    indexes: ['delay'],
    fields: { date: 'date' },
  });
  // A repository never closes the connection that it was given.
  return { flights, airports, departures, [Symbol.asyncDispose]: () => connection.close() };
}
