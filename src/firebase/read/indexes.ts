import type { Query } from 'firebase-admin/database';
import { standalone, type Call } from '../../async/call.js';
import { AGAIN, retry } from '../../async/retry.js';
import { describe, Fault, invalid, isDenial } from '../../base/fault.js';
import { ignore, isList } from '../../base/values.js';
import { ID, parseField, type Criteria, type Field } from '../../query/criteria.js';
import { lacksIndex } from '../connection/faults.js';
import { checkField } from '../model/filters.js';
import type { Mapping } from '../model/mapping.js';
import type { Store } from '../model/store.js';
import { axesOf, makePlan, sourcesOf, type Plan, type Source } from './planner.js';
import { orderedBy, toQuery } from './ranges.js';

/**
 * The indexes of one repository, or of all the collections of one `nested`. Each is tried on the server before its
 * first use: a listener on a field with no `.indexOn` would download the whole collection and only log a warning.
 */
export class Indexes {
  readonly declared: readonly Field[];
  /** Only what the server has said. A probe that failed leaves nothing here. */
  readonly #isDeployed = new Map<string, boolean>();
  readonly #probes = new Map<string, Promise<void>>();

  constructor(
    private readonly mapping: Mapping,
    names: unknown = [],
  ) {
    if (!isList(names)) throw invalid('indexes', `must be an array of field names, not ${describe(names)}`);
    const dotted = names.map((name) => (typeof name === 'string' ? name.replaceAll('/', '.') : name));
    this.declared = [...new Set(dotted)].map((name) => parseField(name, 'indexes')).filter((field) => field !== ID);
    for (const field of this.declared) checkField(field, mapping);
  }

  async plan(store: Store, criteria: Criteria, call: Call): Promise<Plan> {
    const tried = new Set<string>();
    for (;;) {
      const plan = makePlan(criteria, (field) => this.#seemsIndexed(field));
      const untried = axesOf(plan).filter(({ name }) => !this.#isDeployed.has(name) && !tried.has(name));
      if (untried.length === 0) return plan;
      for (const { name } of untried) tried.add(name);
      await Promise.all(untried.map((field) => this.#learn(store, field, plan, call)));
    }
  }

  /** The fields that the best plan for a query would need an index on, and that have none. */
  missing(criteria: Criteria): Field[] {
    // The indexes of its fallbacks are not needed.
    const { sources, remainder } = makePlan(criteria, () => true);
    return axesOf({ sources, remainder }).filter((field) => !this.#seemsIndexed(field));
  }

  /** How the rules name the index of a field. */
  nameInRules({ path }: Field): string {
    return this.mapping.layout.storedPath(path).join('/') || '.value';
  }

  rule(fields: readonly Field[]): string {
    return `".indexOn": ${JSON.stringify(fields.map((field) => this.nameInRules(field)))}`;
  }

  /** `missing` are the fields whose indexes would help. */
  exceeded(store: Store, missing: readonly Field[], maxScan: number): Fault {
    const undeclared = missing.filter((field) => !this.#isDeclared(field)).map(({ name }) => `'${name}'`);
    // The user may deploy the rule while this process runs.
    for (const { name } of missing) this.#isDeployed.delete(name);
    const alsoDeclare = undeclared.length > 0 ? `, and ${undeclared.join(', ')} to the "indexes" option` : '';
    const wayOut =
      missing.length > 0
        ? `Add ${this.rule(missing)} to the rules at ${store.subject}${alsoDeclare}`
        : 'No index can help, since RTDB serves one ordered range per request. Narrow the query, or raise "maxScan"';
    return new Fault(
      'missing-index',
      `the query reads more than ${maxScan} records that it does not return. ${wayOut}`,
    );
  }

  /** For a query that the rules allow only in the order of these fields. */
  demanded(store: Store, missing: readonly Field[]): Fault {
    const wayOut = `Add ${this.rule(missing)} to the rules at ${store.subject}`;
    return new Fault('missing-index', `the rules allow the query only by an index that they lack. ${wayOut}`);
  }

  #isDeclared({ name }: Field): boolean {
    return this.declared.some((field) => field.name === name);
  }

  #seemsIndexed(field: Field): boolean {
    return this.#isDeployed.get(field.name) ?? this.#isDeclared(field);
  }

  /** A probe belongs to the call that started it. If that call is aborted or denied, the others probe for themselves. */
  async #learn(store: Store, field: Field, plan: Plan, call: Call): Promise<void> {
    const { name } = field;
    store.warnOfPathIntoList(field);
    const shared = this.#probes.get(name);
    if (shared) await call.race(shared.catch(ignore));
    if (this.#isDeployed.has(name)) return;
    const probing = probeIndex(store, field, plan, call).then((isDeployed) => {
      if (isDeployed !== undefined) this.#isDeployed.set(name, isDeployed);
    });
    this.#probes.set(name, probing);
    try {
      await probing;
    } finally {
      if (this.#probes.get(name) === probing) this.#probes.delete(name);
    }
  }
}

const FIRST_TIMEOUT = 10_000;
const LONGEST_TIMEOUT = 60_000;
const PROBE = standalone(FIRST_TIMEOUT, 'the test of an index was not answered');

/** Whether the server has an index on an axis of `plan`. `undefined` if it will not say, and the query must find out. */
async function probeIndex(store: Store, field: Field, plan: Plan, call: Call): Promise<boolean | undefined> {
  const { ref, layout } = store;
  const forNothing = orderedBy(ref, field, layout).equalTo(-Number.MAX_VALUE).limitToFirst(1);
  const answer = await tryQuery(store, forNothing, call);
  if (answer !== 'denied') return answer;
  // Rules may allow only certain queries, such as those for the user's own records.
  const source = sourcesOf(plan).find(({ range }) => range.axis.name === field.name) as Source;
  const second = await tryQuery(store, toQuery(ref, source.range, source.direction, 1, undefined, layout), call);
  return second === 'denied' ? undefined : second;
}

function tryQuery(store: Store, query: Query, call: Call): Promise<boolean | 'denied'> {
  return retry(call, 'outage', async (failures) => {
    await store.link.whenConnected(call);
    const { lateness } = call;
    try {
      // The answer may be queued behind a long download, so each attempt waits longer.
      const timeout = Math.min(FIRST_TIMEOUT * 2 ** failures, LONGEST_TIMEOUT);
      await call.step(PROBE, timeout, (step) => {
        call.lateness = (ms) => step.lateness?.(ms);
        return store.get(query, step);
      });
      return true;
    } catch (error) {
      call.check();
      if (lacksIndex(error)) return false;
      if (isDenial(error)) return 'denied';
      if (!(error instanceof Fault) || !['timeout', 'unavailable'].includes(error.code)) throw error;
      return AGAIN;
    } finally {
      call.lateness = lateness;
    }
  });
}
