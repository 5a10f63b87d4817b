import { expect } from 'vitest';

/** Counts the runs of a property that take a shortcut. Without it, the ordinary path might be compared with itself. */
export function shortcutTally() {
  const runs = new Map();
  return {
    note: (name, wasTaken) => void runs.set(name, [...(runs.get(name) ?? []), wasTaken]),
    expectShares(least) {
      for (const [name, share] of Object.entries(least)) {
        const all = runs.get(name) ?? [];
        expect.soft(all.filter(Boolean).length / all.length, `the share of "${name}"`).toBeGreaterThanOrEqual(share);
      }
    },
  };
}

/** Gives a function that tells what a piece of work has sent about a model, and how many documents it has validated. */
export function tracerOf(mongo, model) {
  const commands = mongo.commandsOn(model);
  let documents = 0;
  model.on('validate', () => documents++);
  return async (work) => {
    [commands.length, documents] = [0, 0];
    const outcome = await work();
    return { outcome, commands: commands.splice(0), documents };
  };
}

/** Whether a record was written by one command, with no look-up. */
export function isOneCommand({ commands }) {
  return commands.length === 1 && commands[0].name !== 'find';
}

/** Whether one command has written all matches, with no list of their ids. */
export function isOneBulkCommand({ commands }) {
  return commands
    .flatMap(({ command }) => command.updates ?? command.deletes ?? [])
    .some(({ q, multi, limit }) => (multi || limit === 0) && !JSON.stringify(q).includes('"_id"'));
}
