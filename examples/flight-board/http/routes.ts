import { json, Router } from 'express';
import { sendEvents } from 'liverepo/http';
import type { Repositories } from '../repositories.js';
import { airportsQuery, boardQuery, delayReport, flightsQuery } from './requests.js';

/** No route catches anything: Express 5 hands each rejection to the error handler. */
export function apiRoutes({ airports, flights, longDelays }: Repositories, shutdown: AbortSignal): Router {
  const api = Router();

  api.get('/airports', async (request, response) => {
    response.json(await airports.busiest(airportsQuery(request.url)));
  });

  api.get('/airports/:code', async (request, response) => {
    response.json(await airports.getOrThrow(request.params.code.toUpperCase()));
  });

  api.get('/flights', async (request, response) => {
    response.json(await flights.history(flightsQuery(request.url)));
  });

  api.get('/flights/:id', async (request, response) => {
    response.json(await flights.details(request.params.id));
  });

  api.put('/flights/:id/report', json(), async (request, response) => {
    response.json(await flights.reportDelay(request.params.id, delayReport.parse(request.body)));
  });

  // One stream carries all the lists, since a browser opens only six connections to a host.
  api.get('/board', async (request, response) => {
    await sendEvents(
      response,
      (options) => ({
        departures: flights.board(boardQuery(request.url), options),
        reports: flights.latestReports(options),
        totals: flights.totalsByAirport(options),
        longDelays: longDelays.worstAirports(options),
      }),
      { signal: shutdown, onError: console.error },
    );
  });

  return api;
}
