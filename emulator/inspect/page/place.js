/** @typedef {{ namespace: string, view: 'data' | 'requests' | 'rules', path: string }} Place What the address names. */

/** @returns {Place} */
export function currentPlace() {
  const params = new URLSearchParams(location.search);
  const view = params.get('view');
  return {
    namespace: params.get('ns') ?? '',
    view: view === 'requests' || view === 'rules' ? view : 'data',
    path: `/${keysOf(params.get('path') ?? '').join('/')}`,
  };
}

/**
 * @param {Partial<Place>} change
 * @returns {string}
 */
export function linkTo(change) {
  const { namespace, view, path } = { ...currentPlace(), ...change };
  const params = new URLSearchParams();
  if (namespace) params.set('ns', namespace);
  if (view !== 'data') params.set('view', view);
  if (path !== '/') params.set('path', path);
  return `?${params.toString().replaceAll('%2F', '/')}`;
}

/** @type {(path: string) => string[]} */
export const keysOf = (path) => path.split('/').filter(Boolean);

/** @type {(path: string, key: string) => string} */
export const childPath = (path, key) => `/${keysOf(`${path}/${key}`).join('/')}`;
