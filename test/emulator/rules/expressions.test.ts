import { describe, expect, it } from 'vitest';
import { compileRules, RulesError, type RuleQuery } from '../../../emulator/rules/index.js';
import { jsonData } from '../../../scripts/json-data.js';

const auth = { uid: 'ada', token: { level: 3, groups: { ops: true }, identities: { 'google.com': ['g1'] } } };
const root = jsonData({
  rooms: { r1: { name: 'Hall', size: 0, open: false, owner: { uid: 'ada' }, '.priority': 7 } },
});

function outcome(rule: string, query?: RuleQuery): boolean | string {
  const rules = compileRules({ rules: { rooms: { $room: { '.read': rule } } } });
  const verdict = rules.canRead({ path: ['rooms', 'r1'], auth, now: 1000, root, query });
  return verdict.allowed || (/ failed: (.*?)(?:, in `.*| \(.*\))?\.$/.exec(verdict.reason)?.[1] ?? false);
}

describe('rule expressions', () => {
  it.each([
    "$room === 'r1' && $room.length === 2 && now === 1000",
    "data.child('size').val() === 0 && data.child('open').val() === false && data.child('none').val() === null",
    "data.child('/owner//uid/').val() === auth.uid",
    "data.child('owner/uid').parent().parent().hasChild('name') && data.parent().parent().hasChild('rooms')",
    "data.hasChildren() && data.hasChildren(['name', 'owner/uid']) && !data.hasChildren(['name', 'none'])",
    "!data.child('name').hasChildren() && !data.child('none').hasChildren()",
    "data.child('name').isString() && data.child('size').isNumber() && data.child('open').isBoolean()",
    '!data.isString() && data.val() !== null',
    "data.getPriority() === 7 && data.child('name').getPriority() === null && !data.hasChild('.priority')",
    "!root.child('a@b.c').exists()",
    "'a.b.c'.replace('.', '$&') === 'a$&b$&c'",
    "'Hall'.toLowerCase().beginsWith('ha') && 'Hall'.toUpperCase().endsWith('LL') && 'Hall'.contains('al')",
    "auth.token.identities['google.com'][0] === 'g1' && auth.token.groups['o' + 'ps'] === true",
    'auth.token.no.such.claim === null && auth.constructor === null && auth.__proto__ === null',
    "auth.uid.length === 3 && 'b' > 'a' && 1 != '1' && 0 != false",
    "2 + 3 * 4 - 6 / 3 === 12 && -7 % 4 === -3 && 'n' + 1 === 'n1'",
    "(auth.token.level > 2 ? data : root).child('name').val() === 'Hall'",
    'true || auth.none > 1',
    '!(false && auth.none > 1)',
    'auth !== null;',
  ])('holds: %s', (rule) => {
    expect(outcome(rule)).toBe(true);
  });

  it.each([
    ['auth.none > 1 || true', '> cannot compare null with a number'],
    ['!root.child(auth.none).exists()', 'the argument of child() is null, not a string'],
    ["data.child('size').val().length > 0", 'the target of length is a number, not a string'],
    ["data.val().contains('a')", 'the target of contains() is an object, not a string'],
    ["data.child('open').val() + 1 === 1", '+ cannot join a boolean and a number'],
    ['auth.uid * 2 === 2', 'the left side of * is a string, not a number'],
    ['root.parent().exists()', 'the root has no parent()'],
    ['query.limitToFirst <= 10', '<= cannot compare null with a number'],
  ])('fails as a whole: %s', (rule, reason) => {
    expect(outcome(rule)).toBe(reason);
  });

  it.each([
    ['', 'The rule is empty'],
    ['auth !== ', 'at the end of the rule'],
    ['auth.uid = 1', 'To compare, use ==='],
    ['true; true', 'single expression'],
    ['auth.token.admin', 'Compare it, as in "=== true"'],
    ["!data.child('open').val()", 'The operand of ! must be a boolean'],
    ['auth && true', 'The left side of && must be a boolean'],
    ['data === null', 'Call val() or exists() on it'],
    ['true & true', 'Use &&'],
    ["typeof auth === 'object'", 'no typeof operator'],
    ["'a' - 1 === 0", 'must be a number, but is a string'],
    ['newData.exists()', 'A .read rule has no newData'],
    ['$user === auth.uid', 'Here there are: auth, now, root, data, query, $room'],
    ['process.exit(1)', 'Unknown variable process'],
    ["auth.constructor.constructor('return 1')() === 1", 'Only a method of a snapshot or a string'],
    ["data.val().name === 'Hall'", "child('name').val()"],
    ['data.exists', 'call a method with ()'],
    ['data.numChildren() > 1', 'A snapshot has no method numChildren()'],
    ["auth.uid.startsWith('a')", 'It has: contains, beginsWith'],
    ['data.child().exists()', 'child() takes one string, but got 0'],
    ['data.hasChild(1)', 'must be a string, but is a number'],
    ["data.hasChildren('a')", 'one array of names'],
    ["['a'].length === 1", 'An array can only be'],
    ["auth?.uid === 'a'", 'no ?. operator'],
    ['query.limit === 1', 'query has no "limit"'],
    ['(true ? data : 1) === 1', 'branches of ?: differ'],
    ['(() => true)', 'no arrow function expression'],
  ])('is refused when loaded: %s', (rule, reason) => {
    expect(() => outcome(rule)).toThrow(RulesError);
    expect(() => outcome(rule)).toThrow(reason);
  });

  it('describes the query', () => {
    const byOwner = "query.orderByChild === 'owner/uid' && query.equalTo === auth.uid && !query.orderByKey";
    expect(outcome(byOwner, { orderBy: '/owner/uid', equalTo: 'ada' })).toBe(true);
    expect(outcome(byOwner, { orderBy: 'owner/uid', equalTo: 'bob' })).toBe(false);
    expect(outcome(byOwner)).toBe(false);
    expect(outcome('query.orderByKey && query.limitToFirst <= 10', { orderBy: undefined, limitToFirst: 10 })).toBe(
      true,
    );
    expect(outcome('query.orderByPriority && query.orderByChild === null', { orderBy: '.priority' })).toBe(true);
    expect(outcome('query.orderByValue && query.startAt === false', { orderBy: '.value', startAt: false })).toBe(true);
  });
});
