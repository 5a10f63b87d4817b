import { isBson, isList, isPlainObject } from './values.js';

/**
 * The same text for equal queries. JSON would make a date or an ObjectId look like its text, and with a replacer it costs
 * a quarter of a query's start.
 */
export function keyOf(query: unknown): string {
  const tokens: unknown[] = [];
  addTokens(query, tokens);
  return tokens.join(' ');
}

function addTokens(value: unknown, tokens: unknown[]): void {
  // With its length before it, no text can pass for other tokens.
  if (typeof value === 'string') tokens.push(`"${value.length}`, value);
  else if (typeof value === 'bigint') tokens.push(`${value}n`);
  else if (typeof value === 'function') tokens.push('function');
  else if (typeof value !== 'object' || value === null) tokens.push(String(value));
  else if (isList(value)) {
    tokens.push(`[${value.length}`);
    for (const item of value) addTokens(item, tokens);
  } else if (isPlainObject(value)) {
    tokens.push('{');
    for (const name in value) {
      if (value[name] === undefined) continue;
      tokens.push(name.length, name);
      addTokens(value[name], tokens);
    }
    tokens.push('}');
  } else {
    tokens.push(isBson(value) ? value._bsontype : Object.prototype.toString.call(value));
    addTokens(value instanceof RegExp ? String(value) : JSON.stringify(value), tokens);
  }
}
