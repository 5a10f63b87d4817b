import type { Ruleset } from '../../rules/index.js';
import { clip } from '../../show.js';
import { describeQuery } from '../query/describe-query.js';
import type { Query } from '../query/query.js';
import { Refusal } from '../refusal.js';
import { formatPath, type Path } from '../tree/path.js';
import { type Identity, nameOf } from './identity.js';
import type { LoggedRequest, Operation, RequestLog } from './request-log.js';
import type { Write } from './write.js';

const MAX_TEXT = 4000;
const PATHS_SHOWN = 3;

interface Request {
  readonly identity: Identity;
  readonly operation: Operation;
  readonly path: Path;
  readonly query?: Query | undefined;
}

/** What only the work of a request can tell about it. */
export type Notes = Pick<LoggedRequest, 'bytes' | 'detail' | 'outcome' | 'reason'>;

/** Logs the requests to one namespace. */
export class Recorder {
  readonly #log: RequestLog;
  readonly #namespace: { readonly name: string; readonly rules: Ruleset };

  constructor(log: RequestLog, namespace: { readonly name: string; readonly rules: Ruleset }) {
    this.#log = log;
    this.#namespace = namespace;
  }

  /** A number for a new connection. */
  nextClient(): number {
    return this.#log.nextClient();
  }

  /** Does the work of a request, and logs how that went. */
  record<T>(request: Request, work: (notes: Notes) => T): T {
    const entry = this.#entryFor(request);
    try {
      return work(entry);
    } catch (error) {
      markRefused(entry, error);
      throw error;
    } finally {
      this.#log.add(entry);
    }
  }

  recordRefusal(request: Request, error: unknown): void {
    const entry = this.#entryFor(request);
    markRefused(entry, error);
    this.#log.add(entry);
  }

  #entryFor({ identity, operation, path, query }: Request): LoggedRequest {
    const { name, rules } = this.#namespace;
    return {
      time: Date.now(),
      namespace: name,
      user: nameOf(identity),
      operation,
      path,
      detail: query ? describeQuery(query) : '',
      bytes: 0,
      outcome: 'allowed',
      reason: undefined,
      missingIndex: query && missingIndex(rules, path, query),
    };
  }
}

function markRefused(entry: LoggedRequest, error: unknown): void {
  const isRefusal = error instanceof Refusal;
  entry.outcome = isRefusal && error.status === 'permission_denied' ? 'denied' : 'refused';
  entry.reason = clip(isRefusal ? error.reason : String(error), MAX_TEXT);
}

/** Says which rule to add, if the query lacks its index. */
export function missingIndex(rules: Ruleset, path: Path, { orderBy }: Query): string | undefined {
  if (rules.hasIndex(path, orderBy)) return undefined;
  const { location, indexes } = rules.indexesAt(path);
  const rule = `".indexOn": ${JSON.stringify([...indexes, orderBy])} at ${formatPath(location)}`;
  return `No index. Add ${clip(rule, MAX_TEXT)}`;
}

/** The first few paths of an update, relative to its own. */
export function describeUpdate({ type, path, values }: Write): string {
  if (type !== 'update') return '';
  const shown = values.slice(0, PATHS_SHOWN).map((value) => value.path.slice(path.length).join('/'));
  return shown.join(', ') + (values.length > PATHS_SHOWN ? ` and ${values.length - PATHS_SHOWN} more` : '');
}
