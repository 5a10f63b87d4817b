import { queryParser } from 'liverepo/http';
import { z } from 'zod';
import type { Airport } from '../airports.js';
import { BOARD_ROWS, type Flight } from '../flights.js';

// Only what the indexes serve.
const filters = {
  origin: { type: 'string', operators: ['oneOf'] },
  delay: { type: 'number', operators: ['gte', 'lte'] },
} as const;

export const flightsQuery = queryParser<Flight>({ filters, sorts: ['date', 'delay'] });
export const boardQuery = queryParser<Flight>({ filters, maxLimit: BOARD_ROWS });
export const airportsQuery = queryParser<Airport>({ filters: { state: 'string' } });

export const delayReport = z.object({
  delay: z.int().min(1).max(1440),
  note: z.string().trim().min(1, 'Say what happened').max(140),
});
