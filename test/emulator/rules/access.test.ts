import { describe, expect, it } from 'vitest';
import { compileRules, type DataNode } from '../../../emulator/rules/index.js';
import { jsonData } from '../../../scripts/json-data.js';

const keys = (path: string) => path.split('/').filter(Boolean);
const ada = { uid: 'ada' };

function read(rules: object, path: string, data: unknown = null) {
  return compileRules({ rules }).canRead({ path: keys(path), auth: ada, now: 0, root: jsonData(data) });
}

function write(rules: object, paths: string[], before: unknown, after: unknown): true | string {
  const request = { paths: paths.map(keys), auth: ada, now: 0, root: jsonData(before), newRoot: jsonData(after) };
  const verdict = compileRules({ rules }).canWrite(request);
  return verdict.allowed || verdict.reason;
}

describe('.read', () => {
  it('cascades: a grant above cannot be revoked, and a grant below is no filter', () => {
    expect(read({ a: { '.read': true, b: { '.read': false } } }, 'a/b/c').allowed).toBe(true);
    expect(read({ a: { b: { '.read': true } } }, 'a')).toMatchObject({
      allowed: false,
      reason: 'There is no .read rule at or above /a.',
    });
  });

  it('goes on below a rule that fails', () => {
    expect(read({ '.read': 'auth.none > 1', a: { '.read': true } }, 'a').allowed).toBe(true);
  });

  it('applies a wildcard only to keys without rules of their own', () => {
    const rules = { secret: {}, $other: { '.read': true } };
    expect(['secret', 'open', 'constructor'].map((path) => read(rules, path).allowed)).toEqual([false, true, true]);
  });

  it('traces a denial to each rule that was tried, by line', () => {
    const rules = compileRules('{ "rules": {\n".read": false,\n"$uid": { ".read": "$uid === auth.uid" } } }');
    expect(rules.canRead({ path: ['bob'], auth: ada, now: 0, root: jsonData(null) })).toMatchObject({
      reason:
        'No .read rule grants /bob: /.read (line 2) "false" is false; ' +
        '/$uid/.read (line 3) "$uid === auth.uid" is false ($uid is "bob", auth.uid is "ada").',
    });
  });

  it('lists the data that it looked at, and not the data that it only passed through', () => {
    const rule = "!root.child('banned').hasChild(auth.uid) && data.hasChildren(['open']) || root.hasChild('unused')";
    expect(read({ rooms: { $id: { '.read': rule } } }, 'rooms/r1/log', { rooms: { r1: { open: 1 } } })).toEqual({
      allowed: true,
      reads: [keys('banned/ada'), keys('rooms/r1/open')],
    });
  });
});

describe('.write and .validate', () => {
  const user = {
    '.write': '$uid === auth.uid',
    '.validate': "newData.hasChildren(['name'])",
    name: { '.validate': 'newData.isString()' },
    age: { '.validate': 'newData.val() >= 0' },
    $other: { '.validate': false },
  };
  const rules = { users: { $uid: user } };
  const users = (ada: unknown, bob?: unknown) => ({ users: { ada, bob } });

  it('needs a grant for every path of an update', () => {
    const after = users({ name: 'A' }, { name: 'B' });
    expect(write(rules, ['users/ada'], null, after)).toBe(true);
    expect(write(rules, ['users/ada', 'users/bob/name'], null, after)).toBe(
      'No .write rule grants /users/bob/name: /users/$uid/.write "$uid === auth.uid" is false ($uid is "bob", auth.uid is "ada").',
    );
    expect(write(rules, ['users'], null, users({ name: 'A' }))).toBe('There is no .write rule at or above /users.');
  });

  it('validates everything below a written path', () => {
    expect(write(rules, ['users/ada'], null, users({ name: 1 }))).toBe(
      'The new data at /users/ada/name is invalid: /users/$uid/name/.validate "newData.isString()" is false (newData is 1 at /users/ada/name).',
    );
    expect(write(rules, ['users/ada'], null, users({ name: 'A', extra: 1 }))).toContain('/users/ada/extra is invalid');
  });

  it('validates the ancestors against the merged data, and leaves the siblings alone', () => {
    expect(write(rules, ['users/ada/age'], null, users({ age: 1 }))).toContain('/users/ada is invalid');
    expect(write(rules, ['users/ada/age'], users({ name: 1 }), users({ name: 1, age: 1 }))).toBe(true);
  });

  it('does not validate what is deleted, but does validate what remains above it', () => {
    const before = users({ name: 'A', age: 1 });
    expect(write(rules, ['users/ada'], before, null)).toBe(true);
    expect(write(rules, ['users/ada/age'], before, users({ name: 'A' }))).toBe(true);
    expect(write(rules, ['users/ada/name'], before, users({ age: 1 }))).toContain('/users/ada is invalid');
  });

  it('does not validate the children of a node whose priority alone is set', () => {
    expect(write(rules, ['users/ada/.priority'], users({ name: 1 }), users({ name: 1, '.priority': 1 }))).toBe(true);
    expect(write(rules, ['users/bob/.priority'], null, null)).toContain('No .write rule grants');
  });

  it('shows the old data as root and data, and the whole update through newData', () => {
    const rule = "data.val() === 1 && root.child('b').val() === 1 && newData.parent().child('b').val() === 2";
    const paired = { a: { '.write': rule }, b: { '.write': true } };
    expect(write(paired, ['a', 'b'], { a: 1, b: 1 }, { a: 2, b: 2 })).toBe(true);
    expect(write(paired, ['a'], { a: 1, b: 1 }, { a: 2, b: 1 })).toContain('No .write rule grants /a');
  });

  it('never lists a collection to write one record of it', () => {
    const listed: string[] = [];
    const spy = (node: DataNode, path: string): DataNode => ({
      ...node,
      child: (key) => spy(node.child(key), `${path}/${key}`),
      keys: () => (listed.push(path), node.keys()),
    });
    const root = spy(jsonData(users({ name: 'A' }, { name: 'B' })), '');
    const guarded = compileRules({ rules: { users: { '.validate': 'newData.hasChildren()', $uid: user } } });
    expect(guarded.canWrite({ paths: [['users', 'ada']], auth: ada, now: 0, root, newRoot: root }).allowed).toBe(true);
    expect(listed).toEqual(['/users/ada']);
  });
});

describe('.indexOn', () => {
  it('holds at its own location only, through wildcards', () => {
    const rules = compileRules({ rules: { a: { '.indexOn': '.value' }, $b: { '.indexOn': ['x', '/y/z'] } } });
    const has = (path: string, index: string) => rules.hasIndex(keys(path), index);
    expect([has('a', '.value'), has('b', 'x'), has('b', 'y/z'), has('', '.key')]).toEqual([true, true, true, true]);
    expect([has('a', 'x'), has('b/c', 'x'), has('', 'x'), has('b', 'y')]).toEqual([false, false, false, false]);
  });
});
