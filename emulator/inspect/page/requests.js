/** @import { ListenerRow, RequestRow, RequestsPicture, RequestsWish } from '../messages.js' */
import { counted, find, setText, showRows } from './dom.js';
import { linkTo } from './place.js';

const CLOCK = new Intl.DateTimeFormat(undefined, { timeStyle: 'medium', hourCycle: 'h23' });

const BEFORE_CLAUSE = / (?=(?:because|and) `)/g;

const filter = find('#filter', HTMLInputElement);
const problemsOnly = find('#problems-only', HTMLInputElement);
const pause = find('#pause', HTMLInputElement);

/** @type {() => RequestsWish} */
export const requestsWish = () => ({ view: 'requests', filter: filter.value, problemsOnly: problemsOnly.checked });

/**
 * @param {RequestsPicture} picture
 * @param {boolean} namesNamespace
 */
export function showRequests({ requests, requestCount, listeners, listenerCount, connectionCount }, namesNamespace) {
  // The filter is the server's work, so it cannot apply to a picture that stands still.
  filter.disabled = problemsOnly.disabled = pause.checked;
  if (pause.checked) return;
  const connections = listenerCount === 0 ? '' : ` on ${counted(connectionCount, 'connection')}`;
  const oldest = listeners.length < listenerCount ? `; the oldest ${listeners.length} are shown` : '';
  setText('#listener-count', `${listenerCount.toLocaleString('en')}${connections}${oldest}`);
  const latest = requests.length < requestCount ? `${requests.length} of ` : '';
  setText('#request-count', `${latest}${requestCount.toLocaleString('en')}`);

  showRows(find('#listener-rows', HTMLElement), '#traffic-row', byId(listeners), (element, row) => {
    fill(element, row, namesNamespace);
    setText('.kind', `#${row.connection}`, element);
    setText('.result span', counted(row.events, 'event'), element);
  });
  showRows(find('#request-rows', HTMLElement), '#traffic-row', byId(requests), (element, row) => {
    fill(element, row, namesNamespace);
    setText('.kind', row.operation, element);
    setText('.reason', (row.reason ?? '').replace(BEFORE_CLAUSE, '\n'), element);
    setText('.result span', row.outcome, element).className = row.outcome;
  });
}

/** @type {<T extends { id: string }>(rows: readonly T[]) => Map<string, T>} */
const byId = (rows) => new Map(rows.map((row) => [row.id, row]));

/**
 * @param {HTMLElement} element
 * @param {RequestRow | ListenerRow} row
 * @param {boolean} namesNamespace
 */
function fill(element, { time, namespace, user, path, detail, bytes, missingIndex }, namesNamespace) {
  setText('.time', CLOCK.format(time), element);
  setText('.user', user, element);
  setText('.path', path, element).setAttribute('href', linkTo({ view: 'data', namespace, path }));
  setText('.namespace', namesNamespace ? `in ${namespace}` : '', element);
  setText('.detail', detail, element);
  setText('.index', missingIndex ?? '', element);
  setText('.amount', bytes === 0 ? '' : `${bytes.toLocaleString('en')}\u00a0B`, element);
}
