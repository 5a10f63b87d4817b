import { shorten } from './fault.js';
import { warnOnce } from './warnings.js';

const CALL = ['signal', 'timeout'];
// Code that serves both databases may pass `maxScan` to any call.
const ONE_SHOT = [...CALL, 'maxScan', 'session'];
const BULK = [...ONE_SHOT, 'onProgress'];
const LIVE = [...CALL, 'maxScan', 'onStatus', 'maxRecords'];
const WORKER = [...CALL, 'concurrency', 'lease', 'until', 'onError'];
const BY_ID = ['where', 'select', 'omit', 'reveal', 'include'];
// `create`, `set`, `merge` and `upsert` refuse a condition, which needs no warning as well.
const WRITE = [...ONE_SHOT, 'where'];
const SHAPED_WRITE = [...WRITE, 'select', 'omit', 'include'];

const GROUPS: [operations: string[], options: string[]][] = [
  [['find', 'findOne', 'count', 'page', 'explain', 'stream', 'batch'], ONE_SHOT],
  [
    ['get', 'getOrThrow', 'getMany'],
    [...ONE_SHOT, ...BY_ID],
  ],
  [['aggregate'], [...ONE_SHOT, 'maxGroups']],
  [['forEach'], [...BULK, 'concurrency']],
  [['create', 'set', 'update', 'modify', 'take'], SHAPED_WRITE],
  [['upsert'], [...SHAPED_WRITE, 'onCreate']],
  [['upsertMany'], [...BULK, 'by']],
  [['merge', 'delete'], WRITE],
  [['createMany', 'updateMany', 'deleteMany'], BULK],
  [['waitFor'], LIVE],
  [['live'], [...LIVE, 'frozen']],
  [['liveOne'], [...LIVE, ...BY_ID]],
  [
    ['liveAggregate', 'liveCount'],
    [...LIVE, 'maxGroups'],
  ],
  [['watch'], [...LIVE, 'maxPending', 'initial', 'previous']],
  [['consume'], [...WORKER, 'name', 'initial', 'previous', 'version', 'onStatus', 'maxRecords']],
  [['work'], [...WORKER, 'attempts', 'onGiveUp']],
  [['gather'], [...CALL, 'concurrency']],
  [
    ['fromListener', 'on'],
    [...CALL, 'maxPending'],
  ],
];
const OPTIONS = new Map(GROUPS.flatMap(([operations, options]) => operations.map((name) => [name, options])));

/** A misspelt `where` would let a write hit a record that it was meant to spare. `subject` names the repository. */
export function warnOfUnknownOptions(operation: string, options: unknown, subject?: string): void {
  if (typeof options !== 'object' || options === null || isSession(options)) return;
  const known = OPTIONS.get(operation) ?? CALL;
  for (const [name, value] of Object.entries(options)) {
    if (value !== undefined && !known.includes(name))
      warnOfIgnored(
        operation,
        name,
        `is not an option, and has no effect. The options are ${known.join(', ')}`,
        subject,
      );
  }
}

/** A session that is given in the place of the options is refused, or the call would be outside its transaction. */
export function isSession(options: object | undefined): boolean {
  return typeof (options as { inTransaction?: unknown } | undefined)?.inTransaction === 'function';
}

export function warnOfIgnored(operation: string, option: string, problem: string, subject?: string): void {
  const call = subject === undefined ? operation : `${subject}.${operation}`;
  warnOnce('LIVEREPO_OPTION_IGNORED', call, `"${shorten(option)}" ${problem}`, shorten(option));
}
