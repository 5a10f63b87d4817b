/**
 * @template {Element} T
 * @param {string} selector
 * @param {new () => T} type
 * @param {ParentNode} within
 * @returns {T}
 */
export function find(selector, type, within = document) {
  const element = within.querySelector(selector);
  if (element instanceof type) return element;
  throw new Error(`The page has no ${selector}.`);
}

/**
 * Clients' data enters the page as text, never as HTML. Text that has not changed is left alone, so a selection survives.
 *
 * @param {string} selector
 * @param {string} text
 * @param {ParentNode} within
 * @returns {HTMLElement}
 */
export function setText(selector, text, within = document) {
  const element = find(selector, HTMLElement, within);
  if (element.textContent !== text) element.textContent = text;
  return element;
}

/**
 * Shows one copy of a template for each item. A row that stays is the same element, so it keeps the focus.
 *
 * @template T
 * @param {Element} list
 * @param {string} template
 * @param {ReadonlyMap<string, T>} items
 * @param {(row: HTMLElement, item: T) => void} fill
 * @returns {void}
 */
export function showRows(list, template, items, fill) {
  /** @type {Map<string, HTMLElement>} */
  const kept = new Map();
  for (const row of /** @type {HTMLElement[]} */ ([...list.children])) {
    const id = row.dataset.id ?? '';
    if (items.has(id)) kept.set(id, row);
    else row.remove();
  }
  const blank = find('*', HTMLElement, find(template, HTMLTemplateElement).content);
  let next = list.firstElementChild;
  for (const [id, item] of items) {
    const row = kept.get(id) ?? document.importNode(blank, true);
    row.dataset.id = id;
    fill(row, item);
    if (row === next) next = row.nextElementSibling;
    else list.insertBefore(row, next);
  }
}

/** @type {(count: number, one: string, many?: string) => string} */
export const counted = (count, one, many = `${one}s`) => `${count.toLocaleString('en')} ${count === 1 ? one : many}`;
