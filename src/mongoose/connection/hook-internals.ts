// Mongoose 8 and early releases of 9 mark only some of the hooks that they add to a schema, and a bundler renames the
// functions. So the user's own copy of Mongoose is asked to make a schema with nothing of theirs in it. Whatever the
// bundler has done to those hooks, it has done to both. test/mongoose/hook-internals.test.ts fails when a release
// changes what this relies on.

import type { Mongoose, Schema } from 'mongoose';

/** One function of middleware, with the options that it was registered with. */
export interface Hook {
  readonly fn: (...args: never) => unknown;
  readonly document?: boolean;
  readonly query?: boolean;
}

export type Phase = 'pre' | 'post';

const MARK = Symbol.for('mongoose:built-in-middleware');
const asked = new WeakSet<Mongoose>();
/** How often one schema can have each of Mongoose's hooks. A subdocument's schema may come from another copy. */
const allowances = new Map<string, number>();

/** The hooks by the name of their operation, or `undefined` if this release keeps them elsewhere. */
export function registryOf(schema: Schema, phase: Phase): Map<string, Hook[]> | undefined {
  const registry = (schema as { s?: { hooks?: Record<string, unknown> } }).s?.hooks?.[`_${phase}s`];
  return registry instanceof Map ? (registry as Map<string, Hook[]>) : undefined;
}

/** A minifier may give a short hook of the user's the very text of one of Mongoose's, so they are counted off. */
export function withoutBuiltIn(schema: Schema, phase: Phase, name: string, hooks: readonly Hook[]): Hook[] {
  const unmarked = hooks.filter(({ fn }) => !(MARK in fn));
  const { base } = schema as { base?: Mongoose };
  if (unmarked.length > 0 && base && !asked.has(base)) learnFrom(base);
  const prints = unmarked.map((hook) => printOf(phase, name, hook));
  const isOwn = (print: string, index: number): boolean =>
    prints.slice(0, index).filter((other) => other === print).length >= (allowances.get(print) ?? 0);
  return unmarked.filter((_, index) => isOwn(prints[index] as string, index));
}

function learnFrom(base: Mongoose): void {
  asked.add(base);
  const fresh = new base.Mongoose() as Mongoose & { plugins?: [(schema: Schema) => void][] };
  const plugged = new fresh.Schema();
  for (const [plugin] of fresh.plugins ?? []) plugged.plugin(plugin);
  allow(plugged, 1);
  // A discriminator has the hook for its own timestamps, and that of its base.
  allow(new fresh.Schema({}, { timestamps: true }), Infinity);
}

function allow(schema: Schema, count: number): void {
  for (const phase of ['pre', 'post'] as const) {
    for (const [name, hooks] of registryOf(schema, phase) ?? [])
      for (const hook of hooks) if (!(MARK in hook.fn)) allowances.set(printOf(phase, name, hook), count);
  }
}

function printOf(phase: Phase, name: string, { fn, document, query }: Hook): string {
  return [phase, name, document, query, fn].join();
}
