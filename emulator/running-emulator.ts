import { randomBytes } from 'node:crypto';
import { connect } from 'node:net';
import { HOST_VARIABLE } from './admin-clients.js';
import { followDenials } from './inspect/denial-feed.js';
import type { Denial } from './rtdb/store/denials.js';
import { parseValue } from './rtdb/tree/parse-value.js';
import { toJson, WIRE } from './rtdb/tree/to-json.js';
import { TreeNode } from './rtdb/tree/tree-node.js';
import { compileRules } from './rules/index.js';

const CONNECT_TIMEOUT_MS = 2000;
const REQUEST_TIMEOUT_MS = 60_000;

interface Address {
  /** As a URL has it: an IPv6 address is in brackets. */
  readonly host: string;
  readonly port: number;
}

/** A namespace on some emulator, ready for use. */
export interface Backend extends Address {
  readonly namespace: string;
  /** Puts back the data that it started with. */
  restore(): Promise<void> | void;
  /** Waits for the messages that are on their way to and from every client. Only the embedded server can. */
  roundTrip?(): Promise<void>;
  stop(): Promise<void>;
}

/** The address in `FIREBASE_DATABASE_EMULATOR_HOST`, if something listens there. */
export async function findRunningEmulator(): Promise<Address | undefined> {
  const text = process.env[HOST_VARIABLE];
  if (!text) return undefined;
  const url = URL.canParse(`http://${text}`) ? new URL(`http://${text}`) : undefined;
  if (url?.pathname !== '/')
    throw new Error(`${HOST_VARIABLE} must be host:port, such as 127.0.0.1:9000, but is "${text}".`);
  const address = { host: url.hostname, port: Number(url.port || 80) };
  return (await isListening(address)) ? address : undefined;
}

function isListening({ host, port }: Address): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect({ host: host.replace(/^\[|\]$/g, ''), port, timeout: CONNECT_TIMEOUT_MS });
    const settle = (listening: boolean) => (): void => {
      socket.destroy();
      resolve(listening);
    };
    socket.on('connect', settle(true)).on('error', settle(false)).on('timeout', settle(false));
  });
}

interface Loan {
  readonly projectId: string;
  readonly rules: string | object;
  readonly data?: unknown;
  readonly onDenied?: ((denial: Denial) => void) | undefined;
}

/** Loads rules and data into a new namespace of an emulator that someone else runs. Stopping empties the namespace. */
export async function borrowNamespace(address: Address, { projectId, rules, data, onDenied }: Loan): Promise<Backend> {
  // Both are checked here first, so that a mistake gives the same error whichever emulator is in use.
  const rulesText = compileRules(rules).source;
  const dataText = toJson(parseValue(data, [], TreeNode.EMPTY, Date.now()), WIRE);
  const namespace = `${projectId}-${randomBytes(6).toString('hex')}`;
  const setData = (json: string): Promise<void> => put(address, `/.json?ns=${namespace}&print=silent`, json);

  await put(address, `/.settings/rules.json?ns=${namespace}`, rulesText);
  if (dataText !== 'null') await setData(dataText);
  const stopFollowing = onDenied && (await followDenials(`${address.host}:${address.port}`, namespace, onDenied));
  return {
    ...address,
    namespace,
    restore: () => setData(dataText),
    // An emulator that has already gone took the data with it.
    stop: () =>
      setData('null')
        .catch(() => {})
        .then(stopFollowing),
  };
}

async function put({ host, port }: Address, target: string, body: string): Promise<void> {
  const failure = `The emulator that ${HOST_VARIABLE} names, at ${host}:${port}, did not accept PUT ${target}`;
  const response = await fetch(`http://${host}:${port}${target}`, {
    method: 'PUT',
    headers: { Authorization: 'Bearer owner' },
    body,
    redirect: 'error',
    signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS),
  }).catch((cause: unknown) => {
    throw new Error(`${failure}: ${String(cause)}`, { cause });
  });
  const text = await response.text();
  if (!response.ok) throw new Error(`${failure}: ${response.status} ${text.slice(0, 500)}`);
}
