import type { OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { Refusal } from '../refusal.js';

export interface Reply {
  readonly status: number;
  readonly body?: string;
  /** The content type is JSON unless these name another. */
  readonly headers?: OutgoingHttpHeaders;
}

const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|\{\}|[{}[\],:]/g;

/** Lays out compact JSON as Firebase does: a line for each member of an object, and arrays on one line. */
export function prettyJson(json: string): string {
  const open: string[] = [];
  let indent = '\n';
  const layOut = (token: string): string => {
    if (token === '{' || token === '[') open.push(token);
    if (token === '}' || token === ']') open.pop();
    if (token === '{') return `{${(indent += '  ')}`;
    if (token === '}') return `${(indent = indent.slice(0, -2))}}`;
    if (token === ',') return open.at(-1) === '{' ? `,${indent}` : ', ';
    return SPACED.get(token) ?? token;
  };
  return `${json.replace(TOKEN, layOut)}\n`;
}

const SPACED = new Map([
  ['[', '[ '],
  [']', ' ]'],
  [':', ' : '],
  ['{}', '{ }'],
]);

export function errorReply(status: number, message: string): Reply {
  return { status, body: prettyJson(JSON.stringify({ error: message })) };
}

export function replyFor(error: unknown): Reply {
  if (!(error instanceof Refusal)) return errorReply(500, String(error));
  const isUnauthorized = error.status === 'permission_denied' || error.status === 'invalid_token';
  const reply = errorReply(isUnauthorized ? 401 : 400, error.message);
  // The rest of an oversized body is never read, so the connection cannot carry another request.
  return error.status === 'write_too_big' ? { ...reply, headers: { Connection: 'close' } } : reply;
}

export function sendReply(response: ServerResponse, { status, body, headers }: Reply): void {
  response.statusCode = status;
  const all = { 'Content-Type': 'application/json; charset=utf-8', 'Cache-Control': 'no-cache', ...headers };
  for (const [name, value] of Object.entries(all)) response.setHeader(name, value);
  response.end(body);
}
