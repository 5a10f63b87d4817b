import { isDeepStrictEqual } from 'node:util';
import type { ClosableIterator, LiveOptions, WatchEvent } from 'liverepo';
import type { Clients } from './clients.js';
import { databaseOf, describePlan, find, live, watch, type Plan, type Row } from './plans.js';
import { parseId } from './records.js';
import { Referee } from './referee.js';
import type { Foul, Subject } from './subject.js';
import type { Looks } from './witness.js';

type Value = WatchEvent<Row> | Row[] | Row | null;

/** A `watch`, a `live` or a `liveOne`. */
export class RecordsSubject implements Subject<Value> {
  readonly label: string;
  readonly givesEvents: boolean;
  readonly #referee: Referee;

  constructor(
    private readonly plan: Plan,
    foul: Foul,
  ) {
    this.label = describePlan(plan);
    this.givesEvents = plan.method === 'watch';
    this.#referee = new Referee(plan, (problem) => foul(this.label, problem));
  }

  open(clients: Clients, options: LiveOptions): ClosableIterator<Value> {
    return (this.givesEvents ? watch : live)(this.plan, clients, options);
  }

  take(value: Value): void {
    if (this.givesEvents) this.#referee.takeEvent(value as WatchEvent<Row>);
    else this.#referee.takeResult([(value as Row[] | Row | null) ?? []].flat());
  }

  async differenceFrom(oracle: Clients): Promise<string | undefined> {
    const expected = await find(this.plan, oracle);
    const { result } = this.#referee;
    if (!result) return 'has given no result';
    if (isDeepStrictEqual(result, expected)) return undefined;
    return `holds [${result.map(brief).join(', ')}], not [${expected.map(brief).join(', ')}]`;
  }

  outdatedIn([past]: Looks): string | undefined {
    const versions = past.versions[databaseOf(this.plan.source)];
    for (const row of this.#referee.rows) if (row.version < (versions.get(row.id) ?? 0)) return brief(row);
    return undefined;
  }
}

/** Slot, generation and version, which together name a state. */
function brief({ id, version, owner }: Row): string {
  const { slot, generation } = parseId(id);
  return `${slot}.${generation} v${version}${owner ? ` with owner v${owner.version}` : ''}`;
}
