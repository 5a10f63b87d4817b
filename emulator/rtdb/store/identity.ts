import { show } from '../../show.js';
import { isJsonObject, type JsonObject, tryParseJson } from '../json.js';
import { invalidToken } from '../refusal.js';

/** Who is asking. An admin is not subject to the rules; anyone else is seen by them as `auth`. */
export interface Identity {
  readonly admin: boolean;
  readonly auth: JsonObject | null;
}

export const ADMIN: Identity = { admin: true, auth: null };
export const SIGNED_OUT: Identity = { admin: false, auth: null };

const RESERVED_CLAIMS = new Set(['aud', 'auth_time', 'exp', 'firebase', 'iat', 'iss', 'nbf', 'sub']);

/** Far more than a token's 1,000 bytes of claims can use, and little enough to pass on as JSON. */
const MAX_CLAIM_DEPTH = 500;

export function actingAs(auth: JsonObject | null): Identity {
  if (!nestsWithin(auth, MAX_CLAIM_DEPTH)) throw invalidToken();
  return { admin: false, auth };
}

function nestsWithin(json: unknown, depth: number): boolean {
  if (typeof json !== 'object' || json === null) return true;
  return depth > 0 && Object.values(json).every((part) => nestsWithin(part, depth - 1));
}

/** A user's id is in quotes, so that a user called "admin" is not taken for one. */
export function nameOf({ admin, auth }: Identity): string {
  if (admin) return 'admin';
  if (auth === null) return 'signed out';
  return auth.uid === undefined || auth.uid === null ? 'signed in with no uid' : show(auth.uid);
}

/**
 * The user of an ID token, or `undefined` for text that is not a JWT.
 *
 * As in Google's emulator, neither the signature nor the expiry is checked: mock tokens are unsigned and dated 1970.
 */
export function userOfToken(token: string): Identity | undefined {
  const parts = token.split('.');
  const claims = parts.length === 3 ? tryParseJson(Buffer.from(parts[1]!, 'base64url').toString()) : undefined;
  if (!isJsonObject(claims)) return undefined;
  const method = isJsonObject(claims.firebase) ? claims.firebase.sign_in_provider : undefined;
  return actingAs({
    ...Object.fromEntries(Object.entries(claims).filter(([name]) => !RESERVED_CLAIMS.has(name))),
    uid: claims.sub ?? claims.user_id ?? claims.uid ?? null,
    provider: typeof method === 'string' ? method.replace(/\.com$/, '') : 'anonymous',
    token: claims,
  });
}
