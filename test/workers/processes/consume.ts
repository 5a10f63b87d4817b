import { expect, test } from 'vitest';
import { fold } from '../../support/consumers.js';
import { ConsumerScene, LONG_LEASE, open, SHORT_LEASE } from './scene.js';

const IDS = ['changed', 'reverted', 'deleted'];
const putAll = (scene, states) => Promise.all(Object.entries(states).map(([id, state]) => scene.put(id, state)));

/** Has `holder` handle each record as A, and holds it at `step` of handling each as B. */
async function catchInHandlers(scene, holder, step) {
  await putAll(scene, { changed: open('A'), reverted: open('A') });
  await scene.untilTargetHas({ changed: 'A', reverted: 'A' });
  const hold = holder.hold(step, IDS);
  await putAll(scene, { changed: open('B'), reverted: open('B'), deleted: open('B') });
  await scene.until(() => IDS.every((id) => hold.runs.some((run) => run.id === id)));
  return hold;
}

/** Two of them end as they were when last handled, so no comparison of states shows that they need a run. */
const moveOn = (scene) => putAll(scene, { changed: open('C'), reverted: open('A'), deleted: null });

/** Lets another process take over, and bring the target up to date. */
async function replace(scene, hold, options?) {
  await moveOn(scene);
  const heir = scene.join(scene.fleet.behind, options);
  await scene.untilTargetHas({ changed: 'C', reverted: 'A', deleted: undefined });
  await scene.until(() => heir.status, 'live');
  expect(heir.runs[0].term).toBeGreaterThan(hold.runs[0].term);
}

/** Lets the held handlers put their old states into the target. */
async function actLate(scene, hold) {
  hold.open();
  await scene.until(() => hold.runs.every((run) => run.hasActed));
}

export function testConsume(database, fleet) {
  test('with no fault each event runs once, in one process, also across a handover', async (context) => {
    const scene = new ConsumerScene(database, fleet, context);
    const options = { lease: LONG_LEASE };
    await scene.put('first', open('A'));
    // By the clocks of the others, its lease ran out hours ago.
    const holder = scene.join(fleet.behind, options);
    await scene.until(() => holder.status, 'live');
    const others = [fleet.ahead, scene.borrow()].map((instance) => scene.join(instance, options));
    await scene.until(() => others.map(({ status }) => status), ['standby', 'standby']);
    await scene.untilWritten(15);
    expect(others.flatMap(({ runs }) => runs)).toEqual([]);

    // It leaves with all its handlers busy, and with records that have come and gone while they waited for one.
    const hold = holder.hold('started');
    await scene.until(() => hold.runs.length, 4);
    await putAll(scene, { first: open('B'), passing: open('A') });
    await scene.untilWritten(5);
    await putAll(scene, { first: open('A'), passing: null });
    holder.leave();
    hold.open();
    await scene.until(() => others.some(({ runs }) => runs.length > 3));
    await scene.verdict();
    const { runs, events, members } = scene;
    expect(others.filter((member) => member.runs.length > 0)).toHaveLength(1);
    expect(new Set(runs.map(({ key }) => key)).size).toBe(runs.length);
    expect(runs.filter((run) => run.attempt !== 1 || run.isAborted)).toEqual([]);
    expect(fold([{ type: 'ready' }, ...events])).toEqual(scene.target);
    expect(repeatsIn(events)).toEqual([]);
    expect(members.flatMap(({ errors }) => errors)).toEqual([]);
  });

  test('what a killed holder had half done is put right, even if the record has changed back', async (context) => {
    const scene = new ConsumerScene(database, fleet, context);
    const holder = scene.join(scene.borrow());
    const hold = await catchInHandlers(scene, holder, 'acted');
    await holder.instance.kill();
    await replace(scene, hold);
    await scene.verdict();
  });

  test('what a stopped holder does after its lease is put right', async (context) => {
    const scene = new ConsumerScene(database, fleet, context);
    const holder = scene.join(scene.borrow());
    const hold = await catchInHandlers(scene, holder, 'started');
    holder.instance.stop();
    await replace(scene, hold);
    holder.instance.resume();
    await actLate(scene, hold);
    await scene.verdict();
  });

  test('what a suspended holder does is put right, though by its own clock the lease holds', async (context) => {
    const scene = new ConsumerScene(database, fleet, context);
    const holder = scene.join(scene.borrow({ missesPauses: true }));
    const hold = await catchInHandlers(scene, holder, 'started');
    holder.instance.stop();
    // On MongoDB, these are then the only changes that wait in its socket.
    await scene.untilWritten(5);
    // This heir seldom looks for marks, so it does not come upon those that are there only for a moment.
    await replace(scene, hold, { lease: 8 * SHORT_LEASE });
    // It wakes up to a shutdown. If it stayed, it would hear of the changes and put them right itself.
    holder.leave();
    hold.open();
    holder.instance.resume();
    await scene.until(() => holder.hasEnded);
    await scene.verdict();
  });

  test('a holder that is cut off is aborted, and what it does meanwhile is put right', async (context) => {
    const scene = new ConsumerScene(database, fleet, context);
    const holder = await scene.joinByRelay(fleet.ahead);
    const hold = await catchInHandlers(scene, holder, 'started');
    holder.relay.down();
    await replace(scene, hold);
    await scene.until(() => hold.runs.every((run) => run.isAborted));
    await actLate(scene, hold);
    holder.relay.restore();
    await scene.verdict();
  });

  test("a holder's writes that arrive after its lease undo nothing", async (context) => {
    const scene = new ConsumerScene(database, fleet, context);
    const holder = await scene.joinByRelay(fleet.ahead);
    const hold = await catchInHandlers(scene, holder, 'started');
    holder.relay.stall();
    await actLate(scene, hold);
    await replace(scene, hold);
    holder.relay.restore();
    await scene.dismiss(holder);
    // Had B been stored as handled, this would be no event.
    await putAll(scene, { changed: open('B'), reverted: open('B'), deleted: open('B') });
    await scene.verdict();
  });
}

/** The events that gave a record the state that it had already. */
function repeatsIn(events) {
  const before = (index) => events.findLast(({ id }, at) => at < index && id === events[index].id);
  return events.filter(({ record }, index) => record?.value === before(index)?.record?.value);
}
