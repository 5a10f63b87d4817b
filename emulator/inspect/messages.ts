// What the page and the server say to each other. The page tells what it shows, and is sent that whenever it changes.

export type Wish = { readonly namespace: string } & (DataWish | RequestsWish | RulesWish);

export interface DataWish {
  readonly view: 'data';
  /** The top of the tree. */
  readonly path: string;
  /** The path of each open node, with the first key of its page. An empty key is the first page. */
  readonly open: readonly (readonly [path: string, from: string])[];
}

export interface RequestsWish {
  readonly view: 'requests';
  readonly filter: string;
  readonly problemsOnly: boolean;
}

export interface RulesWish {
  readonly view: 'rules';
  /** Adds up all namespaces that have these rules. */
  readonly all: boolean;
}

export type Picture = { readonly namespace: string; readonly namespaces: readonly string[] } & (
  DataPicture | RequestsPicture | RulesPicture | { readonly view: 'error'; readonly message: string }
);

interface DataPicture {
  readonly view: 'data';
  readonly rows: readonly DataRow[];
}

export interface DataRow {
  readonly path: string;
  readonly key: string;
  readonly depth: number;
  /** The number of children. */
  readonly size: number;
  /** The start of the JSON of a leaf, or `null` as text for an empty node. */
  readonly value: string | undefined;
  readonly priority: string | undefined;
  /** Set if the node has just changed. The number differs from change to change, so that each makes a new picture. */
  readonly change: number | undefined;
  /** Set if the node is open, and has more children than a page holds. */
  readonly pages: Pages | undefined;
}

/** The first key of each page that can be reached from this one. */
export interface Pages {
  readonly shown: number;
  readonly previous: string | undefined;
  readonly next: string | undefined;
  readonly last: string;
}

export interface RequestsPicture {
  readonly view: 'requests';
  readonly requests: readonly RequestRow[];
  readonly requestCount: number;
  readonly listeners: readonly ListenerRow[];
  readonly listenerCount: number;
  readonly connectionCount: number;
}

interface TrafficRow {
  readonly id: string;
  readonly time: number;
  readonly namespace: string;
  readonly user: string;
  readonly path: string;
  readonly detail: string;
  readonly bytes: number;
  readonly missingIndex: string | undefined;
}

export interface RequestRow extends TrafficRow {
  readonly operation: string;
  readonly outcome: string;
  readonly reason: string | undefined;
}

export interface ListenerRow extends TrafficRow {
  readonly connection: number;
  readonly events: number;
}

interface RulesPicture {
  readonly view: 'rules';
  /** With all text escaped. */
  readonly html: string;
}

/** The answer of `/.inspect/value`. */
export interface EditableValue {
  readonly json: string;
  readonly etag: string;
}
