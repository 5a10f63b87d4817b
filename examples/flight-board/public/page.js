/* global document, EventSource, fetch, FormData, Option, setTimeout, URLSearchParams */
import { showTotals } from './airport-totals.js';
import { showFlights } from './flight-list.js';
import { chooseFlight } from './report-form.js';

const RETRY_MS = 3000;

const filter = document.querySelector('#filter');
const status = document.querySelector('#status');
const departures = document.querySelector('#departures');
const reports = document.querySelector('#reports');
const totals = document.querySelector('#totals');
const longDelays = document.querySelector('#long-delays');
const departureRow = document.querySelector('#departure-row');
const reportItem = document.querySelector('#report-item');
const totalsItem = document.querySelector('#totals-item');

/** @type {EventSource | undefined} */
let events;

/**
 * Each event holds a whole list, so there is nothing to catch up on when the browser reconnects.
 *
 * @returns {void}
 */
function followBoard() {
  events?.close();
  const query = new URLSearchParams([...new FormData(filter)].filter(([, value]) => value !== ''));
  events = new EventSource(`api/board?${query}`);
  events.addEventListener('departures', ({ data }) => showFlights(departures, departureRow, JSON.parse(data)));
  events.addEventListener('reports', ({ data }) => showFlights(reports, reportItem, JSON.parse(data)));
  events.addEventListener('totals', ({ data }) => showTotals(totals, totalsItem, JSON.parse(data)));
  events.addEventListener('longDelays', ({ data }) => showTotals(longDelays, totalsItem, JSON.parse(data)));
  events.addEventListener('status', ({ data }) => showStatus(JSON.parse(data) === 'live'));
  events.addEventListener('error', ({ target }) => {
    showStatus(false);
    // The browser reconnects after a stream ends, but gives up after an error status such as 503.
    if (target.readyState === EventSource.CLOSED) setTimeout(() => events === target && followBoard(), RETRY_MS);
  });
}

/**
 * @param {boolean} isLive
 * @returns {void}
 */
function showStatus(isLive) {
  status.textContent = isLive ? 'Live' : 'Reconnecting';
  status.classList.toggle('live', isLive);
}

/** @returns {Promise<void>} */
async function offerBusiestAirports() {
  const { items } = await (await fetch('api/airports?limit=50')).json();
  items.sort((a, b) => a.id.localeCompare(b.id));
  filter.elements.origin.append(...items.map(({ id, city }) => new Option(`${id} · ${city}`, id)));
}

filter.addEventListener('change', followBoard);
departures.addEventListener('click', ({ target }) => {
  if (target.matches('button')) chooseFlight(target.closest('tr').dataset);
});
followBoard();
await offerBusiestAirports();
