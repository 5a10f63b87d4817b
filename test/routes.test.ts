import { readFileSync } from 'node:fs';
import mongoose from 'mongoose';
import { describe, expect, test } from 'vitest';
import { routeOf as rtdbRouteOf } from '../src/firebase/write/route.js';
import { hooksOf } from '../src/mongoose/model/hooks.js';
import { routeOf } from '../src/mongoose/write/route.js';
import { uniqueName } from './support/servers.js';

/** The hooks of a model that has one of each of these names. */
function hooked(...names) {
  const schema = new mongoose.Schema({ n: Number });
  for (const name of names) schema.pre(...[name].flat(), () => {});
  return hooksOf(new mongoose.Mongoose().model(uniqueName(), schema));
}

const command = (traits = {}) => ({ command: () => ({ canInsert: true, ...traits }) });
const steps = (situation, request) => routeOf(situation, request).steps.join(', ');

describe('the table of routes', () => {
  const REQUESTS = {
    '`create`': { kind: 'create', isIdNew: true },
    '`create` with an id': { kind: 'create' },
    '`createMany`': { kind: 'createMany', isIdNew: true },
    '`set`': { kind: 'set' },
    '`update`': { kind: 'update', ...command() },
    '`update` that increments': { kind: 'update', isSummable: true, ...command({ hasGuards: true }) },
    '`merge`': { kind: 'merge', ...command() },
    '`merge` into a list': { kind: 'merge', touchesList: true, ...command({ hasGuards: true }) },
    '`modify`': { kind: 'modify' },
    '`delete`': { kind: 'delete' },
    '`delete` with `where`': { kind: 'delete', isConditional: true },
    '`take`': { kind: 'take' },
    '`updateMany`': { kind: 'updateMany', ...command() },
    '`deleteMany`': { kind: 'deleteMany' },
  };
  const SITUATIONS = {
    'Plain model': { hooks: hooked() },
    'Save hook': { hooks: hooked('save') },
    '`updateOne` hook': { hooks: hooked('updateOne') },
    '`find` hook': { hooks: hooked('find') },
    'Plain, sharded': { hooks: hooked(), isSharded: true },
  };

  test('is what the drivers choose', () => {
    const page = readFileSync(new URL('../src/core/write/README.md', import.meta.url), 'utf8');
    const [head, , ...rows] = /^\| Write .*(\r?\n\|.*)+/m
      .exec(page)[0]
      .split(/\r?\n/)
      .map((row) =>
        row
          .split('|')
          .slice(1, -1)
          .map((cell) => cell.trim()),
      );
    const chosen = Object.entries(REQUESTS).map(([name, request]) => [
      name,
      rtdbRouteOf(request.kind, { hasWire: true, ...request }),
      ...Object.values(SITUATIONS).map((situation) => steps(situation, request)),
    ]);
    expect([head, ...rows]).toEqual([['Write', 'RTDB', ...Object.keys(SITUATIONS)], ...chosen]);
  });
});

test.each([
  ['create', { hasWire: false }, 'insert'],
  ['update', { hasWire: false }, 'node'],
  ['updateMany', { hasWire: false }, 'each'],
  ['merge', { hasWire: false }, 'blind'],
  ['merge', { hasWire: false, touchesList: true }, 'node'],
  ['merge', { hasWire: true, isConditional: true }, 'patch'],
  ['set', { hasWire: true, isConditional: true }, 'node'],
  ['update', { hasWire: true, isConditional: true }, 'patch'],
])('on RTDB, %s with %o goes by %s', (kind, situation, route) => {
  expect(rtdbRouteOf(kind, situation)).toBe(route);
});

const OLD_ROUTER = { isSharded: true, shardKey: ['tenant'], needsShardKey: true };
const onDocuments = ['deleteOne', { document: true, query: false }];
// prettier-ignore
test.each([
  ['a create in a transaction', [], { isInTransaction: true }, { kind: 'create' }, 'save'],
  ['a create with a validate hook', ['validate'], {}, { kind: 'create' }, 'joint-save'],
  ['a createMany whose ids a hook must supply', ['save'], {}, { kind: 'createMany', lacksId: true }, 'save-each'],
  ['a patch that is no command', [], {}, { kind: 'update', command: () => undefined }, 'save'],
  ["a patch under updates: 'save'", [], { updates: 'save' }, { kind: 'update', ...command() }, 'save'],
  ["a patch under updates: 'query'", ['save'], { updates: 'query' }, { kind: 'update', ...command() }, 'command, query'],
  ['a patch that query hooks could see twice', ['updateOne'], {}, { kind: 'update', ...command({ isChoosy: true }) }, 'query'],
  ['a patch that must be looked up first', ['updateOne', 'findOne'], {}, { kind: 'update', ...command() }, 'query'],
  ['a misfit of a bulk write', [], {}, { kind: 'update', bulk: 'misfit', ...command() }, 'save'],
  ['an increment with a condition', [], {}, { kind: 'update', isSummable: true, isConditional: true, ...command() }, 'command, save'],
  ['an increment in a transaction', [], { isInTransaction: true }, { kind: 'update', isSummable: true, ...command() }, 'command, save'],
  ['a merge with a condition', [], {}, { kind: 'merge', isConditional: true, ...command() }, 'command, save'],
  ['a guarded merge in a transaction', [], { isInTransaction: true }, { kind: 'merge', ...command({ hasGuards: true }) }, 'command, save'],
  ['an updateMany with its own hook', ['updateMany'], {}, { kind: 'updateMany', ...command() }, 'unlisted, listed, each'],
  ['an updateMany of a unique field', [], {}, { kind: 'updateMany', ...command({ writesUnique: true }) }, 'each'],
  ['an updateMany of a bounded number', [], {}, { kind: 'updateMany', ...command({ isBounded: true }) }, 'each'],
  ['an updateMany of what a find hook may hide', ['find'], {}, { kind: 'updateMany', ...command({ replacesMixed: true }) }, 'each'],
  ['a merge on a collection that is sharded by its id', [], { isSharded: true, shardKey: [] }, { kind: 'merge', ...command() }, 'upsert, command, save'],
  ['a patch for an old router', [], OLD_ROUTER, { kind: 'update', ...command() }, 'save'],
  ['a patch for an old router, with the key', [], OLD_ROUTER, { kind: 'update', namesShardKey: true, ...command() }, 'command, save'],
  ['a delete for an old router', [], OLD_ROUTER, { kind: 'delete' }, 'delete-query'],
  ['an updateMany of the shard key', [], OLD_ROUTER, { kind: 'updateMany', ...command({ writes: () => true }) }, 'each'],
  ['a delete with a document hook', [onDocuments], {}, { kind: 'delete' }, 'delete-document'],
  ['a take with "deletes"', [], { deletes: () => {} }, { kind: 'take' }, 'delete-document'],
  ['a deleteMany with its own hook', ['deleteMany'], {}, { kind: 'deleteMany' }, 'listed'],
  ['a deleteMany with a hook for single deletes', ['deleteOne'], {}, { kind: 'deleteMany' }, 'each'],
])('on MongoDB, the route of %s', (_, names, situation, request, expected) => {
  expect(steps({ hooks: hooked(...names), ...situation }, request)).toBe(expected);
});

test.each([
  [['save', 'updateOne'], 'update', 'updateHooks'],
  [['findOneAndUpdate', 'updateOne'], 'update', 'updateOneHooks'],
  [['replaceOne'], 'set', 'replaceHooks'],
  [['findOneAndDelete'], 'delete', 'findOneAndDeleteHooks'],
  [[onDocuments, 'deleteMany'], 'deleteMany', 'deleteManyHooks'],
  [['save'], 'update', undefined],
])('a route names the hooks that it skips: %j, %s', (names, kind, skipped) => {
  expect(routeOf({ hooks: hooked(...names) }, { kind }).skipped).toBe(skipped);
});
