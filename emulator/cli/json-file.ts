import { existsSync } from 'node:fs';
import { getNodeValue, type Node } from 'jsonc-parser';
import { JsonSyntaxError, JsonText } from '../rules/json-text.js';
import { FileError, readTextFile } from './text-file.js';

export type JsonPath = readonly (string | number)[];

/** A JSON file that may have comments and trailing commas, and that can point to the line of any value. */
export class JsonFile {
  readonly name: string;
  readonly value: unknown;
  readonly #text: string;

  static async read(name: string): Promise<JsonFile> {
    return new JsonFile(name, await readTextFile(name));
  }

  static async readIfPresent(name: string): Promise<JsonFile | undefined> {
    return existsSync(name) ? JsonFile.read(name) : undefined;
  }

  private constructor(name: string, text: string) {
    this.name = name;
    this.#text = text;
    try {
      // An export can be large, and the native parser is many times faster and leaner.
      this.value = JSON.parse(text);
    } catch {
      this.value = getNodeValue(this.#parse().root);
    }
  }

  /** The value at a path. What is on the way there must be objects, or arrays where the path has a number. */
  get(path: JsonPath): unknown {
    let value = this.value;
    for (const [depth, key] of path.entries()) {
      if (value === undefined) return undefined;
      if (typeof value !== 'object' || value === null || Array.isArray(value) !== (typeof key === 'number')) {
        throw this.mustBe(path.slice(0, depth), typeof key === 'number' ? 'an array' : 'an object');
      }
      value = Object.hasOwn(value, key) ? (value as Record<string, unknown>)[key] : undefined;
    }
    return value;
  }

  getString(path: JsonPath): string | undefined {
    const value = this.get(path);
    if (value === undefined || (typeof value === 'string' && value.trim() !== '')) return value;
    throw this.mustBe(path, 'a string that is not empty');
  }

  mustBe(path: JsonPath, expected: string): FileError {
    return this.errorAt(path, `${path.length > 0 ? `"${path.join('.')}"` : 'The file'} must be ${expected}.`);
  }

  /** An error at the line of the value, or of the nearest thing above it that exists. */
  errorAt(path: JsonPath, problem: string): FileError {
    const json = this.#parse();
    let node = json.root;
    for (const key of path) {
      const child = childOf(node, String(key));
      if (!child) break;
      node = child;
    }
    return new FileError(this.name, json.lineAt(node.offset), problem);
  }

  #parse(): JsonText {
    try {
      return new JsonText(this.#text, { multiline: false });
    } catch (error) {
      if (error instanceof JsonSyntaxError) throw new FileError(this.name, error.line, error.message);
      if (error instanceof RangeError) throw new FileError(this.name, undefined, 'It nests too deeply.');
      throw error;
    }
  }
}

function childOf({ type, children = [] }: Node, key: string): Node | undefined {
  if (type === 'array') return children[Number(key)];
  return children.findLast((property) => property.children?.[0]?.value === key)?.children?.[1];
}
