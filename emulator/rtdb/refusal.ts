/** The statuses of the wire protocol. The SDKs show them, upper-cased, as the `code` of an error. */
type RefusalStatus =
  'datastale' | 'invalid_parameters' | 'invalid_token' | 'no_index' | 'permission_denied' | 'write_too_big';

/** A request that the server turns down, having changed nothing. The message goes to the client, and the reason never. */
export class Refusal extends Error {
  override readonly name = 'Refusal';

  constructor(
    readonly status: RefusalStatus,
    message: string,
    readonly reason: string = message,
  ) {
    super(message);
  }
}

export function invalid(message: string): Refusal {
  return new Refusal('invalid_parameters', message);
}

export function invalidToken(): Refusal {
  return new Refusal('invalid_token', 'Could not parse auth token.');
}

export function permissionDenied(reason: string): Refusal {
  return new Refusal('permission_denied', 'Permission denied', reason);
}

export function noIndex(path: string, orderBy: string): Refusal {
  return new Refusal('no_index', `Index not defined, add ".indexOn": "${orderBy}", for path "${path}", to the rules`);
}

export function writeTooBig(): Refusal {
  return new Refusal(
    'write_too_big',
    'Data to write exceeds the maximum size that can be modified with a single request.',
  );
}
