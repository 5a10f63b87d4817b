import { expect, test } from 'vitest';
import { range } from '../../support/consumers.js';
import { LONG_LEASE, QueueScene } from './scene.js';

/** Holds `member` in its handler for the job. */
async function catchInHandler(scene, member) {
  const hold = member.hold('started', ['job']);
  await scene.until(() => hold.runs.length > 0);
  return hold;
}

async function begin(database, fleet, context) {
  const scene = new QueueScene(database, fleet, context);
  await scene.add('job');
  return scene;
}

/** By its clock the first claim has hours to go. Its own never lapses, so the job is its to finish. */
const joinHeir = (scene) => scene.join(scene.fleet.behind, { lease: LONG_LEASE });

/** The job still matches while both have it, so only the claim can keep the first from finishing it. */
async function finishInTurn(scene, [first, firstHold], [heir, heirHold]) {
  firstHold.open();
  await scene.dismiss(first);
  expect(await scene.repo.get('job')).toEqual({ id: 'job', status: 'open', finishes: 0 });
  heirHold.open();
  await scene.verdict();
  expect(await scene.repo.get('job')).toMatchObject({ by: heir.name });
}

export function testWork(database, fleet) {
  test('with no fault each job runs once, and every process has some', async (context) => {
    const scene = new QueueScene(database, fleet, context);
    await Promise.all(range(60).map((n) => scene.add(`job${n}`)));
    const options = { lease: LONG_LEASE, concurrency: 2 };
    const holds = [];
    // By the clock of each, the claims of those before it ran out hours ago.
    for (const instance of [fleet.behind, scene.borrow(), fleet.ahead]) {
      holds.push(scene.join(instance, options).hold('started'));
      await scene.until(() => holds.at(-1).runs.length, 2);
    }
    for (const hold of holds) hold.open();
    await scene.untilWritten(10);
    await scene.verdict();
    expect(scene.runs.map(({ id }) => id).sort()).toEqual(scene.ids.toSorted());
    expect(scene.runs.filter((run) => run.attempt !== 1 || run.isAborted)).toEqual([]);
    expect(scene.members.flatMap(({ errors }) => errors)).toEqual([]);
  });

  test("a killed worker's job goes to another, as a further attempt", async (context) => {
    const scene = await begin(database, fleet, context);
    const first = scene.join(scene.borrow());
    const hold = await catchInHandler(scene, first);
    await first.instance.kill();
    const heirHold = await catchInHandler(scene, joinHeir(scene));
    expect(heirHold.runs[0].attempt).toBeGreaterThan(hold.runs[0].attempt);
    heirHold.open();
    await scene.verdict();
  });

  test('a worker that was stopped past its lease cannot finish', async (context) => {
    const scene = await begin(database, fleet, context);
    const first = scene.join(scene.borrow());
    const hold = await catchInHandler(scene, first);
    first.instance.stop();
    const heir = joinHeir(scene);
    const heirHold = await catchInHandler(scene, heir);
    first.instance.resume();
    await finishInTurn(scene, [first, hold], [heir, heirHold]);
  });

  test('a worker that is cut off is aborted, and cannot finish', async (context) => {
    const scene = await begin(database, fleet, context);
    const first = await scene.joinByRelay(fleet.ahead);
    const hold = await catchInHandler(scene, first);
    first.relay.down();
    const heir = joinHeir(scene);
    const heirHold = await catchInHandler(scene, heir);
    await scene.until(() => hold.runs[0].isAborted);
    first.relay.restore();
    await finishInTurn(scene, [first, hold], [heir, heirHold]);
  });

  test('a finish that was sent in time, but arrives after the next claim, is refused', async (context) => {
    const scene = await begin(database, fleet, context);
    const first = await scene.joinByRelay(fleet.ahead);
    const hold = await catchInHandler(scene, first);
    first.relay.stall();
    hold.open();
    const heir = joinHeir(scene);
    const heirHold = await catchInHandler(scene, heir);
    first.relay.restore();
    await finishInTurn(scene, [first, hold], [heir, heirHold]);
  });
}
