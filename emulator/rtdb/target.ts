import type { IncomingMessage } from 'node:http';
import type { Namespace } from './store/namespace.js';
import { isDatabaseName, type Namespaces } from './store/namespaces.js';

/** What the URL of a request names. */
export interface Target {
  /** Still percent-encoded. */
  readonly pathname: string;
  readonly params: URLSearchParams;
  /** Reading this creates the namespace, if it is new. */
  readonly namespace: Namespace;
}

/** Gives `undefined` if the URL names a database that cannot exist. */
export function targetOf(
  { url = '/' }: IncomingMessage,
  namespaces: Namespaces,
  defaultNamespace: string,
): Target | undefined {
  // `new URL` would resolve a `..` that has to be refused, and read a path that starts with `//` as a host.
  const mark = url.includes('?') ? url.indexOf('?') : url.length;
  const params = new URLSearchParams(url.slice(mark));
  const name = params.get('ns') || defaultNamespace;
  if (!isDatabaseName(name.toLowerCase())) return undefined;
  return {
    pathname: url.slice(0, mark),
    params,
    get namespace() {
      return namespaces.get(name);
    },
  };
}
