import { describe, expect, it } from 'vitest';
import { compileRules, newTally } from '../../../emulator/rules/index.js';
import { jsonData } from '../../../scripts/json-data.js';

const auth = { uid: 'ada', token: { level: 3 } };
const root = jsonData({ r1: { owner: 'bob', open: false, name: 'x'.repeat(500), path: 'a\nb' } });
const request = { path: ['r1'], auth, now: 0, root };

function why(rule) {
  const { reason } = compileRules({ rules: { $room: { '.read': rule } } }).canRead(request);
  return reason.slice(reason.indexOf(`"${rule}" `) + rule.length + 3, -1);
}

describe('a denial', () => {
  it.each([
    [
      "auth !== null && $room === 'r1' && data.child('owner').val() === auth.uid && now > 5",
      'is false, because `data.child(\'owner\').val() === auth.uid` is false (data.child(\'owner\').val() is "bob" at /r1/owner, auth.uid is "ada")',
    ],
    [
      'auth.token.admin === true || (now === 0 && auth.token.level > 3)',
      'is false, because `auth.token.admin === true` is false (auth.token.admin is null) and `auth.token.level > 3` is false (auth.token.level is 3)',
    ],
    ['!data.exists()', 'is false, because `data.exists()` is true (data is an object at /r1)'],
    ['!(now === 1 || now === 0)', 'is false, because `now === 0` is true (now is 0)'],
    [
      "now === 0 ? $room === 'r2' : true",
      'is false, because `now === 0` is true (now is 0) and `$room === \'r2\'` is false ($room is "r1")',
    ],
    ["data.hasChildren(['owner', 'a', 'b'])", 'is false (data is an object at /r1 and lacks "a" and "b")'],
    [
      "root.child('admins').child(auth.uid).exists()",
      "is false (root.child('admins').child(auth.uid) is empty at /admins/ada)",
    ],
    ['query.limitToFirst === 1', 'is false (query.limitToFirst is null)'],
    [
      'true && auth.token.age + 1 > 18',
      'failed: + cannot join null and a number, in `auth.token.age + 1 > 18` (auth.token.age is null)',
    ],
    ['root.parent().exists()', 'failed: the root has no parent() (root is an object at /)'],
  ])('of %s names the clauses that decided, with their values', (rule, reason) => {
    expect(why(rule)).toBe(reason);
  });

  it('stays short and on one line', () => {
    expect(why("data.child('name').val() === ''")).toContain(`"${'x'.repeat(130)}…" at /r1/name`);
    expect(why("root.child(data.child('path').val()).exists()")).toContain('empty at /a\\nb');
    const users = Array.from({ length: 2000 }, (_, n) => `auth.uid === 'u${n}'`);
    expect(why(users.join(' || '))).toMatch(/'u7'` is false \(auth.uid is "ada"\) and 1992 more clauses fail$/);
  });
});

describe('a tally', () => {
  it('counts each clause once for each time that it ran', () => {
    const rules = compileRules({
      rules: { '.read': "auth.uid === 'ada' && !(auth.n > 1 || false) && (now > 0 ? true : now < 0)" },
    });
    const tally = newTally(rules);
    for (const auth of [{ uid: 'bob' }, { uid: 'ada' }, { uid: 'ada', n: 2 }, { uid: 'ada', n: 1 }])
      rules.canRead({ ...request, auth, tally });
    const counts = rules.conditions.map(({ text }, index) => [text, Object.values(tally[index]).join(' ')]);
    expect(Object.fromEntries(counts)).toEqual({
      "auth.uid === 'ada' && !(auth.n > 1 || false) && (now > 0 ? true : now < 0)": '0 3 1',
      "auth.uid === 'ada'": '3 1 0',
      '!(auth.n > 1 || false)': '1 1 1',
      'auth.n > 1': '1 1 1',
      false: '0 1 0',
      'now > 0 ? true : now < 0': '0 1 0',
      'now > 0': '0 1 0',
      true: '0 0 0',
      'now < 0': '0 1 0',
    });
  });

  it('finds each clause in the text, past escapes and line breaks', () => {
    const source =
      '\uFEFF{ "rules": { ".write": false,\r\n".read": " auth.a === \\"\\u00e9😀\\\\\\\\\\" &&\r\n\tnow > 0 \\n|| now < 0" } }';
    const found = compileRules(source).conditions.map(({ line, start, end }) => [line, source.slice(start, end)]);
    expect(found).toEqual(
      expect.arrayContaining([
        [1, 'false'],
        [2, 'auth.a === \\"\\u00e9😀\\\\\\\\\\"'],
        [3, 'now > 0'],
        [3, 'now < 0'],
      ]),
    );
  });
});
