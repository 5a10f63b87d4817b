// Two apps of one user get the same rules, the same data and the same calls of the SDK. One has a repository, and the
// other the SDK code that it replaces. They must be allowed the same, be given the same, and store the same.
import fc from 'fast-check';
import { FirebaseRepository } from 'liverepo/firebase';
import { expect, test } from 'vitest';
import { follow } from '../../support/consumers.js';
import { runs } from '../../support/model.js';
import { uniqueName, useFirebase } from '../../support/servers.js';
import { APP_CALLS, appCall, call, CALLS, isDenied, own, shown, TOP, topOf } from './calls.js';
import { data, plain, rules } from './world.js';

const firebase = useFirebase();
const NAMES_GRANT_AND_WAY_OUT = /do not let this client (read|write to) \/\S+.*(\(\)|selected fields)/;

async function outcomeOf(work) {
  try {
    return { value: await work() };
  } catch (error) {
    if (isDenied(error)) return { denial: error.message };
    if (error.code === 'not-found' || error.code === 'conflict') return { value: error.code };
    throw error;
  }
}

/** Push keys differ between the two sides, and so does the choice between them and indexes. */
function comparable(snapshot) {
  const records = Object.entries(snapshot.val() ?? {});
  return records.map(([id, record]) => shown(id.startsWith('-') ? 'new' : id, record));
}

/** The same for what a call gives. */
const withoutNewIds = (value) => JSON.parse(JSON.stringify(value ?? null).replace(/"id":"-[\w-]{19}"/g, '"id":"new"'));

test('a repository is allowed, gives and stores what the plain SDK code would, beside the calls of its app', async () => {
  const [oursDb, theirsDb, byHandDb] = [1, 2, 3].map(() => firebase.emulator.database({ uid: 'ada' }));
  const tally = { allowed: 0, denied: 0, wantsGrant: 0, live: 0 };
  const steps = fc.array(fc.tuple(appCall, call), { minLength: 12, maxLength: 20 });
  const indexes = fc.constantFrom([], ['n'], ['n', 'owner']);

  const property = fc.asyncProperty(rules, data, indexes, steps, async (rules, data, indexes, steps) => {
    await firebase.otherClient.setRules({ rules: { sockets: { '.write': true }, $collection: plain(rules) } });
    const [ours, theirs] = [oursDb, theirsDb].map((db) => {
      const admin = firebase.otherClient.ref(uniqueName());
      return { admin, ref: db.ref(admin.key), heard: new Map() };
    });
    // It has an app of its own, so that no cache answers what the rules would deny.
    const byHand = { admin: theirs.admin, ref: byHandDb.ref(theirs.admin.key) };
    const stored = async ({ admin }) => comparable(await admin.get());
    await Promise.all([ours, theirs].map(({ admin }) => admin.set(data)));
    const options = { indexes, fields: { log: 'list' }, onUnreadable() {} };
    const repo = new FirebaseRepository(ours.ref, options);
    const mayListen = await outcomeOf(() => byHand.ref.orderByChild('owner').equalTo('ada').get());
    const live = mayListen.denial ? undefined : follow(repo.live(TOP));

    for (const [[appName, ...appInput], [name, ...input]] of steps) {
      const label = JSON.stringify([appName, ...appInput, name, ...input]);
      const [withRepository, without] = await Promise.all(
        [ours, theirs].map((side) => outcomeOf(() => APP_CALLS[appName](side, ...appInput))),
      );
      // A live query fills the cache as a listener does, and that may answer a read that the rules would deny.
      if (!without.denial || !['get', 'on'].includes(appName))
        expect(withRepository.value, label).toEqual(without.value);
      if (!['get', 'on'].includes(appName) || !without.denial)
        expect(!withRepository.denial, label).toBe(!without.denial);
      expect(await stored(ours), label).toEqual(await stored(theirs));

      const before = await stored(ours);
      // An update refuses to take a record's last field, where the SDK's would delete the record.
      const isBare = ({ id, bio: _, log, ...others }) =>
        id === input[0] && log.length + Object.keys(others).length === 0;
      if (name.startsWith('update') && input[1] === 'unset' && before.some(isBare)) continue;
      const hasGrants = (await CALLS[name].hasGrants?.(byHand, ...input)) ?? true;
      const given = await outcomeOf(() => CALLS[name].ours(repo, ...input));
      if (given.denial) expect(await stored(ours), label).toEqual(before);
      if (!hasGrants && NAMES_GRANT_AND_WAY_OUT.test(given.denial)) {
        tally.wantsGrant++;
        continue;
      }
      const expected = await outcomeOf(() => CALLS[name].plain(byHand, ...input));
      tally[expected.denial ? 'denied' : 'allowed']++;
      expect(given.denial, label).toEqual(expected.denial && expect.any(String));
      expect(withoutNewIds(given.value), label).toEqual(withoutNewIds(expected.value));
      expect(await stored(ours), label).toEqual(await stored(theirs));
      if (live) await live.until(topOf(await own(ours.admin)));
    }

    tally.live += Number(live !== undefined);
    await Promise.all([ours, theirs].map((side) => APP_CALLS.reconnect(side)));
    for (const target of ['collection', 'query'].filter((each) => theirs.heard.has(each) && ours.heard.has(each)))
      await expect.poll(() => comparable(ours.heard.get(target))).toEqual(comparable(theirs.heard.get(target)));
    await repo.close();
    for (const target of ['collection', 'record', 'field', 'connected'])
      for (const side of [ours, theirs]) APP_CALLS.off(side, target);
    expect(oursDb._delegate._repo.server_.listens.size).toBe(0);
  });
  await fc.assert(property, runs(100));
  const calls = tally.allowed + tally.denied + tally.wantsGrant;
  expect(Math.min(tally.allowed, tally.denied, tally.wantsGrant) / calls).toBeGreaterThan(0.1);
  expect(tally.live).toBeGreaterThan(20);
}, 600_000);
