import { PARSER } from './allow-list.js';
import { refuse } from './refusal.js';

const MAX_LENGTH = 8192;
/** A cursor holds the values that it sorts by, so it may be long. This is the repository's own limit. */
const MAX_CURSOR_LENGTH = 65_536;
const STARTS_A_URL = /^(\/|https?:\/\/)/i;

/** The values of each parameter, by its decoded name. */
export function readParameters(input: URLSearchParams | URL | string): Map<string, string[]> {
  const parameters = new Map<string, string[]>();
  let length = 0;
  for (const [name, value] of toSearchParams(input)) {
    const values = parameters.get(name) ?? [];
    const isCursor = name === 'after' && values.length === 0 && value.length <= MAX_CURSOR_LENGTH;
    // The 2 are for `=` and `&`, so that a flood of empty parameters counts too.
    if (!isCursor) length += name.length + value.length + 2;
    if (length > MAX_LENGTH) refuse(PARSER, '', `the query is longer than ${MAX_LENGTH} characters. Shorten it`);
    values.push(value);
    parameters.set(name, values);
  }
  return parameters;
}

function toSearchParams(input: unknown): URLSearchParams {
  if (input instanceof URLSearchParams) return input;
  if (input instanceof URL) return input.searchParams;
  if (typeof input !== 'string') {
    // A framework's own parser has already reshaped or dropped parameters, so its object cannot be checked.
    refuse(PARSER, '', 'needs URLSearchParams or the URL of the request. Pass request.url, and not request.query');
  }
  return new URLSearchParams(STARTS_A_URL.test(input) ? (/^[^?#]*(\?[^#]*)/.exec(input)?.[1] ?? '') : input);
}
