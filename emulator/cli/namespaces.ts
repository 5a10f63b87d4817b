import type { DatabaseEntry, Project } from './project.js';

/** The project's main database. */
export interface MainDatabase {
  /** The names under which an app may open it, likeliest first. */
  readonly names: readonly [string, ...string[]];
  readonly entry: DatabaseEntry | undefined;
  /** The other databases that firebase.json lists. */
  readonly others: readonly string[];
}

/**
 * The SDKs open `<project>-default-rtdb` for a project id, while older projects and `@firebase/rules-unit-testing` open
 * `<project>`. Either stands for the main database, unless firebase.json configures it as another one.
 */
export function mainDatabase({ id, databases }: Project): MainDatabase {
  const usual = [`${id}-default-rtdb`, id] as const;
  const configured = databases.flatMap((entry) => entry.instances);
  const name = usual.find((candidate) => configured.includes(candidate)) ?? configured[0] ?? usual[0];
  return {
    names: [name, ...usual.filter((other) => other !== name && !configured.includes(other))],
    entry: databases.find((entry) => entry.instances.includes(name)) ?? databases[0],
    others: configured.filter((other) => other !== name),
  };
}

/** Whether a namespace is the main database, or another that firebase.json lists. */
export function isListed(namespace: string, { names, others }: MainDatabase): boolean {
  return names.includes(namespace) || others.includes(namespace);
}

/** The `--project` that makes a namespace the main database. */
export function projectOf(namespace: string): string {
  return namespace.replace(/-default-rtdb$/, '');
}
