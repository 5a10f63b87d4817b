/** @import { DataRow, DataWish } from '../messages.js' */
/** @import { Place } from './place.js' */
import { counted, find, setText, showRows } from './dom.js';
import { askToAdd, askToDelete, askToEdit, takesChildren } from './editor.js';
import { keysOf, linkTo } from './place.js';

const MARK_MS = 2000;

const tree = find('#tree', HTMLElement);
/** @type {Map<string, string>} The open nodes, each with the first key of its page. */
const open = new Map();
/** @type {WeakMap<Element, number>} */
const markTimers = new WeakMap();
/** @type {Map<string, DataRow>} */
let rows = new Map();
let namespace = '';
let sendWish = () => {};

/** @type {(path: string) => DataWish} */
export const dataWish = (path) => ({ view: 'data', path, open: [...open] });

/** @param {() => void} onWish Called when the tree wants other rows. */
export function startTree(onWish) {
  sendWish = onWish;
  tree.addEventListener('click', onClick);
  tree.addEventListener('keydown', onKey);
}

/** @param {Place} place */
export function enterData({ path }) {
  find('#path', HTMLInputElement).value = path;
  const keys = keysOf(path);
  const parents = keys.map((_, depth) => {
    const link = document.createElement('a');
    link.href = linkTo({ path: `/${keys.slice(0, depth).join('/')}` });
    link.textContent = `${keys[depth - 1] ?? ''}/`;
    return link;
  });
  find('#above', HTMLElement).replaceChildren(...parents);
}

/**
 * @param {string} name
 * @param {readonly DataRow[]} shown
 */
export function showData(name, shown) {
  const focused = rowOf(document.activeElement);
  namespace = name;
  rows = new Map(shown.map((row) => [row.path, row]));
  showRows(tree, '#data-row', rows, fill);
  // The row with the focus is gone, or has lost that button.
  if (focused && !document.activeElement?.closest('#tree :not([hidden])')) focusNear(focused.path);
}

/**
 * @param {HTMLElement} element
 * @param {DataRow} row
 */
function fill(element, row) {
  const { path, size } = row;
  element.style.setProperty('--depth', String(row.depth));
  setText('.key', row.key, element).setAttribute('href', linkTo({ namespace, path }));
  setText('.value', row.value ?? counted(size, 'child', 'children'), element).dataset.type = typeOf(row);
  setText('.priority', row.priority === undefined ? '' : `priority ${row.priority}`, element);

  const toggle = find('.toggle', HTMLElement, element);
  toggle.hidden = size === 0 || row.depth === 0;
  toggle.ariaExpanded = String(size > 0 && (row.depth === 0 || open.has(path)));
  toggle.ariaLabel = `Children of ${path}`;
  const offered = { add: takesChildren(row), edit: true, delete: row.value !== 'null' };
  for (const [action, isOffered] of Object.entries(offered)) {
    const button = find(`[data-action=${action}]`, HTMLElement, element);
    button.hidden = !isOffered;
    button.ariaLabel = `${action === 'add' ? 'Add to' : button.textContent} ${path}`;
  }
  fillPages(find('.pages', HTMLElement, element), row);
  if (row.change !== undefined) mark(find('.node', HTMLElement, element));
}

/** @type {(row: DataRow) => string} */
const typeOf = ({ value }) => (value === undefined || value === 'null' ? 'none' : value[0] === '"' ? 'text' : 'scalar');

/**
 * @param {HTMLElement} element
 * @param {DataRow} row
 */
function fillPages(element, row) {
  element.hidden = !row.pages;
  if (!row.pages) return;
  setText('.hint', `${row.pages.shown} of ${row.size.toLocaleString('en')}`, element);
  for (const button of element.querySelectorAll('button')) {
    // A disabled button would drop the focus.
    button.ariaDisabled = String(startOfPage(row, button.dataset.page) === undefined);
    button.ariaLabel = `${button.textContent} page of ${row.path}`;
  }
}

/**
 * @param {DataRow} row
 * @param {string | undefined} page
 * @returns {string | undefined}
 */
function startOfPage({ pages }, page) {
  if (page === 'first') return pages?.previous && '';
  if (page === 'last') return pages?.next && pages.last;
  return page === 'next' ? pages?.next : pages?.previous;
}

/** @param {Element} node */
function mark(node) {
  node.classList.add('changed');
  clearTimeout(markTimers.get(node));
  markTimers.set(
    node,
    setTimeout(() => node.classList.remove('changed'), MARK_MS),
  );
}

/** @type {(target: unknown) => DataRow | undefined} */
const rowOf = (target) =>
  target instanceof Element ? rows.get(target.closest('#tree li')?.getAttribute('data-id') ?? '') : undefined;

/**
 * Focuses the row of a path, or else that of its nearest parent.
 *
 * @param {string} path
 */
function focusNear(path) {
  const index = [...rows.keys()].findLastIndex((other) => `${path}/`.startsWith(`${other}/`));
  tree.children[Math.max(index, 0)]?.querySelector('a')?.focus();
}

/**
 * @param {string} path
 * @param {string | undefined} from The first key of the page to show, or nothing to close the node.
 */
function setOpen(path, from) {
  if (from === undefined) open.delete(path);
  else open.set(path, from);
  sendWish();
}

/** @param {MouseEvent} event */
function onClick({ target }) {
  const row = rowOf(target);
  if (!row || !(target instanceof HTMLButtonElement) || target.ariaDisabled === 'true') return;
  const { action, page } = target.dataset;
  /** @type {() => DataRow} */
  const latest = () => rows.get(row.path) ?? row;
  if (page) return setOpen(row.path, startOfPage(row, page));
  if (action === 'edit') return void askToEdit(namespace, row.path);
  if (action === 'delete') return askToDelete(namespace, latest);
  if (action !== 'add') return setOpen(row.path, open.has(row.path) ? undefined : '');
  // A node that fits on one page is shown whole, and any other from the new child on.
  askToAdd(namespace, latest, (key) => setOpen(row.path, key));
}

/** @param {KeyboardEvent} event */
function onKey(event) {
  const row = rowOf(event.target);
  if (!row || event.altKey || event.ctrlKey || event.metaKey) return;
  const paths = [...rows.keys()];
  const index = paths.indexOf(row.path);
  /** @type {(to: number) => void} */
  const move = (to) => focusNear(paths[to] ?? row.path);
  const canToggle = row.size > 0 && row.depth > 0;
  /** @type {Partial<Record<string, () => void>>} */
  const keys = {
    ArrowDown: () => move(index + 1),
    ArrowUp: () => move(index - 1),
    Home: () => move(0),
    End: () => move(paths.length - 1),
    ArrowRight: () => (canToggle && !open.has(row.path) ? setOpen(row.path, '') : move(index + Math.sign(row.size))),
    ArrowLeft: () =>
      canToggle && open.has(row.path) ? setOpen(row.path, undefined) : focusNear(row.path.replace(/\/[^/]*$/, '')),
  };
  const act = keys[event.key];
  if (!act) return;
  event.preventDefault();
  act();
}
