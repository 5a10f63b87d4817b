/** @import { DataRow, EditableValue } from '../messages.js' */
import { counted, find, setText } from './dom.js';
import { childPath, keysOf } from './place.js';

const dialog = find('#editor', HTMLDialogElement);
const form = find('form', HTMLFormElement, dialog);
const keyInput = find('#key', HTMLInputElement);
const valueInput = find('#value', HTMLTextAreaElement);
let submit = async () => {};

/** @type {(row: DataRow) => boolean} A child would take the place of a leaf's value. */
export const takesChildren = ({ size, value }) => size > 0 || value === 'null';

/**
 * @param {string} namespace
 * @param {() => DataRow} latest The row, which may change while the dialog is open.
 * @param {(key: string) => void} onAdded
 */
export function askToAdd(namespace, latest, onAdded) {
  const { path } = latest();
  ask({ title: `Add to ${path}`, button: 'Add', hasKey: true, json: '' }, async () => {
    const key = keyInput.value;
    if (!/^[^./#$[\]]+$/.test(key))
      throw new Error('Give one key, with none of . / # $ [ ]. For more levels, nest the value.');
    if (!takesChildren(latest())) throw new Error(`${path} now holds a value, which a child would replace.`);
    const response = await write(namespace, childPath(path, key), enteredJson(), 'null_etag');
    if (response.status === 412) throw new Error('That key exists. Choose another, or edit it.');
    onAdded(key);
  });
}

/**
 * @param {string} namespace
 * @param {string} path
 * @returns {Promise<void>}
 */
export async function askToEdit(namespace, path) {
  const title = `Edit ${path}`;
  try {
    const response = await send(`value?${new URLSearchParams({ ns: namespace, path })}`, {});
    let { json, etag } = /** @type {EditableValue} */ (await response.json());
    ask({ title, button: 'Save', json }, async () => {
      const answer = await write(namespace, path, enteredJson(), etag);
      if (answer.status !== 412) return;
      // The next save is unconditional: with the newer ETag, a value that keeps changing could never be saved.
      etag = '*';
      throw new Error('It has changed since you opened it. Save again to replace that change.');
    });
  } catch (error) {
    ask({ title, warning: /** @type {Error} */ (error).message }, async () => {});
  }
}

/**
 * @param {string} namespace
 * @param {() => DataRow} latest
 */
export function askToDelete(namespace, latest) {
  const { path, size } = latest();
  /** @type {(count: number) => string} */
  const content = (count) => (count === 0 ? 'its value' : `its ${counted(count, 'child', 'children')}`);
  const warning = `This removes ${content(size)} from ${namespace}, and cannot be undone.`;
  let isWarned = false;
  ask({ title: `Delete ${path}?`, button: 'Delete', warning }, async () => {
    if (!isWarned && latest().size > size) {
      isWarned = true;
      throw new Error(`It has grown since you asked. Delete again to remove ${content(latest().size)}.`);
    }
    await write(namespace, path, null, '*');
  });
}

/**
 * @param {{ title: string, button?: string, hasKey?: boolean, json?: string, warning?: string }} question
 * @param {() => Promise<void>} act The dialog stays open, with what was typed, if this throws.
 */
function ask({ title, button = '', hasKey = false, json, warning = '' }, act) {
  setText('#editor-title', title);
  setText('#warning', warning);
  setText('#editor-problem', '');
  setText('#submit', button).hidden = button === '';
  find('#submit', HTMLElement).classList.toggle('danger', button === 'Delete');
  find('#key-field', HTMLElement).hidden = !hasKey;
  find('#value-field', HTMLElement).hidden = json === undefined;
  keyInput.value = '';
  valueInput.value = json ?? '';
  submit = act;
  // The first control gets the focus. For a delete that is Cancel.
  dialog.showModal();
}

/** @returns {string} As typed, since parsing and printing it would turn 1e999 into null. */
function enteredJson() {
  let value;
  try {
    value = JSON.parse(valueInput.value);
  } catch (cause) {
    throw new Error(`That is not JSON. Text needs double quotes. ${/** @type {Error} */ (cause).message}`, { cause });
  }
  if (isEmpty(value)) throw new Error('The database stores no null and nothing empty. To remove a value, use Delete.');
  return valueInput.value;
}

/** @type {(value: unknown) => boolean} */
const isEmpty = (value) =>
  typeof value === 'object' && Object.entries(value ?? {}).every(([key, part]) => key === '.priority' || isEmpty(part));

/**
 * @param {string} namespace
 * @param {string} path
 * @param {string | null} body
 * @param {string} etag
 * @returns {Promise<Response>}
 */
function write(namespace, path, body, etag) {
  const url = `../${keysOf(path).map(encodeURIComponent).join('/')}.json?ns=${namespace}`;
  const headers = { Authorization: 'Bearer owner', 'if-match': etag };
  return send(url, { method: body === null ? 'DELETE' : 'PUT', body, headers });
}

/**
 * @param {string} url
 * @param {RequestInit} init
 * @returns {Promise<Response>}
 */
async function send(url, init) {
  const response = await fetch(url, init).catch((cause) => {
    throw new Error('The emulator does not answer.', { cause });
  });
  if (response.ok || response.status === 412) return response;
  throw new Error((await response.json()).error);
}

form.addEventListener('submit', async (event) => {
  event.preventDefault();
  try {
    await submit();
    dialog.close();
  } catch (error) {
    setText('#editor-problem', /** @type {Error} */ (error).message);
  }
});
valueInput.addEventListener('keydown', ({ key, ctrlKey, metaKey }) => {
  if (key === 'Enter' && (ctrlKey || metaKey)) form.requestSubmit();
});
find('#cancel', HTMLElement).addEventListener('click', () => dialog.close());
