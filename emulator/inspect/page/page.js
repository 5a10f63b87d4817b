/** @import { Picture, Wish } from '../messages.js' */
import { find, setText } from './dom.js';
import { currentPlace, linkTo } from './place.js';
import { requestsWish, showRequests } from './requests.js';
import { dataWish, enterData, showData, startTree } from './tree.js';

const RECONNECT_MS = 1000;

const namespaceChoice = find('#namespace', HTMLSelectElement);
const all = find('#all', HTMLInputElement);
const coverage = find('#coverage', HTMLElement);
let [coverageHtml, shownHtml] = ['', ''];
let socket = connect();

/** @returns {WebSocket} */
function connect() {
  const opening = new WebSocket(new URL('live', location.href).href.replace(/^http/, 'ws'));
  opening.onopen = () => {
    showConnection('Live');
    sendWish();
  };
  opening.onmessage = ({ data }) => show(JSON.parse(data));
  opening.onclose = () => {
    showConnection('Reconnecting');
    setTimeout(() => (socket = connect()), RECONNECT_MS);
  };
  return opening;
}

/** @param {'Live' | 'Reconnecting'} state */
function showConnection(state) {
  setText('#connection', state);
  document.body.classList.toggle('offline', state !== 'Live');
}

function sendWish() {
  const { namespace, view, path } = currentPlace();
  /** @type {Wish} */
  const wish = { namespace, ...{ data: dataWish(path), requests: requestsWish(), rules: rulesWish() }[view] };
  if (socket.readyState === WebSocket.OPEN) socket.send(JSON.stringify(wish));
}

/** @returns {import('../messages.js').RulesWish} */
function rulesWish() {
  find('#coverage-json', HTMLAnchorElement).href =
    `coverage.json${linkTo({ view: 'data', path: '/' })}${all.checked ? '&all=true' : ''}`;
  return { view: 'rules', all: all.checked };
}

/** @param {Picture} picture */
function show(picture) {
  const { namespace, namespaces } = picture;
  // New options would close the list while someone is choosing from it.
  if (Array.from(namespaceChoice.options, ({ value }) => value).join() !== namespaces.join())
    namespaceChoice.replaceChildren(...namespaces.map((name) => new Option(name)));
  if (namespaceChoice.value !== namespace) namespaceChoice.value = namespace;

  setText('#problem', picture.view === 'error' ? picture.message : '');
  if (picture.view === 'data') showData(namespace, picture.rows);
  else if (picture.view === 'requests') showRequests(picture, namespaces.length > 1);
  else if (picture.view === 'rules') showCoverage(picture.html);
  else {
    showData(namespace, []);
    showCoverage('');
  }
}

/** @param {string} html */
function showCoverage(html) {
  coverageHtml = html;
  const selection = getSelection();
  // New counts wait while someone is copying from the rules.
  if (selection?.isCollapsed === false && coverage.contains(selection.anchorNode)) return;
  if (html !== shownHtml) coverage.innerHTML = shownHtml = html;
}

function enterPlace() {
  const place = currentPlace();
  for (const view of /** @type {const} */ (['data', 'requests', 'rules'])) {
    const link = find(`[data-view=${view}]`, HTMLAnchorElement);
    link.href = linkTo({ view });
    link.ariaCurrent = view === place.view ? 'page' : null;
    find(`#${view}`, HTMLElement).hidden = view !== place.view;
  }
  find('#namespace-choice', HTMLElement).hidden = place.view === 'requests';
  enterData(place);
  sendWish();
}

/** @param {string} link */
function go(link) {
  if (link !== location.search) history.pushState(null, '', link);
  enterPlace();
}

document.addEventListener('click', (event) => {
  const link = event.target instanceof Element ? event.target.closest('a')?.getAttribute('href') : undefined;
  if (!link?.startsWith('?') || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  go(link);
});
find('#go', HTMLFormElement).addEventListener('submit', (event) => {
  event.preventDefault();
  go(linkTo({ path: find('#path', HTMLInputElement).value }));
});
namespaceChoice.addEventListener('change', () => go(linkTo({ namespace: namespaceChoice.value, path: '/' })));
for (const view of ['#requests', '#rules']) find(view, HTMLElement).addEventListener('input', sendWish);
document.addEventListener('selectionchange', () => showCoverage(coverageHtml));
addEventListener('popstate', enterPlace);
startTree(sendWish);
enterPlace();
