import { gate } from '../../support/gate.js';

/** The test's side of one call of `consume` or `work` in a child process. */
export class Member {
  /** Each is `{ id, subject, attempt, key, term }`, with `isAborted` and `hasActed` once they are true. */
  runs = [];
  errors = [];
  status;
  hasEnded = false;
  failure;
  #holds = [];
  #onOpened;
  /** Resolves when its process has started and connected, or has failed to. */
  opened = new Promise((resolve) => (this.#onOpened = resolve));

  constructor(name, instance, role, act) {
    Object.assign(this, { name, instance, act });
    instance.members.set(name, this);
    instance.send({ type: 'join', member: name, value: role });
  }

  /**
   * Holds the handlers of these ids, or of all, until `open`. They are held when they have `'started'`, which is
   * before they have any effect, or when they have `'acted'`. Those that wait are in `runs`.
   */
  hold(step, ids?) {
    const hold = { ...gate(), step, ids, runs: [] };
    this.#holds.push(hold);
    return hold;
  }

  release() {
    for (const hold of this.#holds) hold.open();
  }

  /** Aborts the call, which ends once its handlers have. */
  leave() {
    this.instance.send({ type: 'leave', member: this.name });
  }

  async hear(type, value) {
    const numbered = (number) => this.runs.find((run) => run.number === number);
    if (type === 'opened' || type === 'ended') this.#onOpened();
    if (type === 'status') this.status = value;
    if (type === 'error') this.errors.push(value);
    if (type === 'aborted') numbered(value).isAborted = true;
    if (type === 'ended' && !this.hasEnded) [this.hasEnded, this.failure] = [true, value];
    if (type === 'started') {
      this.runs.push(value);
      await this.#pass(type, value);
    }
    if (type === 'acted') {
      const run = numbered(value);
      this.act(run);
      run.hasActed = true;
      await this.#pass(type, run);
    }
  }

  async #pass(step, run) {
    const hold = this.#holds.find((each) => each.step === step && (each.ids?.includes(run.id) ?? true));
    hold?.runs.push(run);
    await hold?.wait();
  }
}
