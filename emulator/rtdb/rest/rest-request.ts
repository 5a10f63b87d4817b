import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import { isJsonObject, tryParseJson } from '../json.js';
import { MAX_REST_WRITE_BYTES } from '../limits.js';
import { invalid, invalidToken, writeTooBig } from '../refusal.js';
import { actingAs, ADMIN, type Identity, SIGNED_OUT, userOfToken } from '../store/identity.js';
import type { Target } from '../target.js';

/** What a template string makes of a token that is missing, or was not awaited. */
const NOT_A_TOKEN = /^(undefined$|null$|\[object\b)/;

export interface RestRequest extends Target {
  /** After any override. */
  readonly method: string;
  readonly headers: IncomingHttpHeaders;
  readonly identity: Identity;
  readonly body: string;
}

export async function readRequest(request: IncomingMessage, target: Target): Promise<RestRequest> {
  const { headers, method = 'GET' } = request;
  const override = headers['x-http-method-override']?.toString() ?? target.params.get('x-http-method-override');
  return {
    ...target,
    method: method === 'POST' && override ? override.toUpperCase() : method,
    headers,
    identity: identityOf(headers, target.params),
    body: await readBody(request),
  };
}

/** `auth` takes a user's ID token. A bearer token may be one too; any other, such as `owner`, makes an admin. */
function identityOf({ authorization = '' }: IncomingHttpHeaders, params: URLSearchParams): Identity {
  const bearer = /^Bearer +(\S+)/i.exec(authorization)?.[1] ?? params.get('access_token');
  if (!bearer) return userOf(params.get('auth'));
  if (NOT_A_TOKEN.test(bearer)) throw invalidToken();
  const user = userOfToken(bearer);
  const override = params.get('auth_variable_override');
  if (user || override === null) return user ?? ADMIN;
  const auth = tryParseJson(override);
  if (auth !== null && !isJsonObject(auth)) throw invalid('Invalid auth variable override.');
  return actingAs(auth);
}

function userOf(token: string | null): Identity {
  const user = token ? userOfToken(token) : SIGNED_OUT;
  if (!user) throw invalidToken();
  return user;
}

async function readBody(request: IncomingMessage): Promise<string> {
  if (Number(request.headers['content-length']) > MAX_REST_WRITE_BYTES) throw writeTooBig();
  const chunks: Buffer[] = [];
  let bytes = 0;
  // The request must outlive an early exit, for the refusal to be sent.
  for await (const chunk of request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
    bytes += chunk.length;
    if (bytes > MAX_REST_WRITE_BYTES) throw writeTooBig();
    chunks.push(chunk);
  }
  return decode(Buffer.concat(chunks));
}

/** A body is often a file sent as it was saved. The decoder drops a byte-order mark. */
function decode(body: Buffer): string {
  const mark = body.length >= 2 ? body.readUInt16BE() : 0;
  if (mark === 0xfeff && body.length % 2 === 0) body.swap16();
  try {
    return new TextDecoder(mark === 0xfffe || mark === 0xfeff ? 'utf-16le' : 'utf-8', { fatal: true }).decode(body);
  } catch {
    throw invalid('Invalid data; the body is not UTF-8.');
  }
}
