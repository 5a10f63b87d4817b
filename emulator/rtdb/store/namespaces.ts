import { compileRules, type Ruleset } from '../../rules/index.js';
import type { Denial } from './denials.js';
import { Namespace } from './namespace.js';
import { RequestLog } from './request-log.js';

export const OPEN_RULES = { rules: { '.read': true, '.write': true } };

/** Whether Firebase accepts a name for a database. There it is part of a host name. */
export function isDatabaseName(name: string): boolean {
  return /^[a-z\d][a-z\d-]*$/.test(name);
}

/** All the databases of a server. Each comes into being when it is first named. */
export class Namespaces {
  readonly log = new RequestLog();
  readonly #byName = new Map<string, Namespace>();
  readonly #onDenied: (denial: Denial) => void;
  #defaultRules: Ruleset;

  constructor(defaultRules: string | object = OPEN_RULES, onDenied: (denial: Denial) => void = () => {}) {
    this.#defaultRules = compileRules(defaultRules);
    this.#onDenied = onDenied;
  }

  get(nameInAnyCase: string): Namespace {
    const name = nameInAnyCase.toLowerCase();
    let namespace = this.#byName.get(name);
    if (!namespace)
      this.#byName.set(name, (namespace = new Namespace(name, this.#defaultRules, this.log, this.#onDenied)));
    return namespace;
  }

  /** Oldest first. */
  all(): Namespace[] {
    return [...this.#byName.values()];
  }

  /** Replaces the rules of every namespace, present or future, that has not been given rules of its own. */
  setDefaultRules(source: string | object): void {
    const previous = this.#defaultRules;
    this.#defaultRules = compileRules(source);
    for (const namespace of this.#byName.values()) {
      if (namespace.rules === previous) namespace.setRules(this.#defaultRules);
    }
  }
}
