import { describe, invalid } from '../base/fault.js';
import type { Path } from '../base/values.js';
import { ID, type Field } from './criteria.js';

export const MAX_DEPTH = 64;

export function parseField(name: unknown, place: string): Field {
  if (typeof name !== 'string') throw invalid(place, `must name fields with strings, not ${describe(name)}`);
  if (name === 'id') return ID;
  const path = parsePath(name);
  if (path[0] === 'id') throw invalid(name, 'leads into the id, which is a string');
  return { name, path };
}

export function parsePath(name: string): Path {
  const path = name.split('.', MAX_DEPTH + 1);
  const problem =
    path.length > MAX_DEPTH ? `is more than ${MAX_DEPTH} levels deep` : path.map(keyProblem).find(Boolean);
  if (problem) throw invalid(name, problem);
  return path;
}

/** Why a key is unsafe or ambiguous on one database or the other, if it is. */
export function keyProblem(key: string): string | undefined {
  if (key === '') return 'has an empty key. Give it a name';
  if (key === '__proto__') return 'has the key __proto__. Rename it';
  if (key.startsWith('$')) return 'has a key that starts with $. Rename it, or use the operators that liverepo exports';
  if (key.includes('.')) return 'has a key with a dot in it. Rename it, or nest the object';
  if (key.includes('\0') || !key.isWellFormed()) return 'has a key that is not valid text. Rename it';
  return undefined;
}
