import { STATUS_CODES } from 'node:http';
import { RepositoryError } from 'liverepo';
import { toProblem } from 'liverepo/http';
import { expect, test } from 'vitest';

const issues = [{ path: 'email', message: 'is in use' }];

test.each([
  ['invalid', 400],
  ['permission-denied', 403],
  ['not-found', 404],
  ['conflict', 409],
  ['missing-index', 500],
  ['internal', 500],
  ['unsupported', 501],
  ['unavailable', 503],
  ['overflow', 503],
  ['closed', 503],
  ['timeout', 504],
])('%s is a %i, with neither its message nor its cause', (code, status) => {
  const error = new RepositoryError(code, 'db.internal:27017 said no', { issues, cause: new Error('E11000') });
  expect(toProblem(error)).toStrictEqual({
    type: 'about:blank',
    title: STATUS_CODES[status],
    status,
    code,
    issues: status < 500 ? issues : [],
  });
});

test.each([
  ['a stored record that cannot be read', new RepositoryError('invalid', 'x', { issues, storedId: 'secret' })],
  ['an error that only looks like ours', Object.assign(new Error('x'), { code: 'invalid', status: 400, issues })],
  ['a thrown string', 'secret'],
  ['nothing', undefined],
])("%s is the server's fault, and shows nothing", (_name, error) => {
  expect(toProblem(error)).toStrictEqual(toProblem(new RepositoryError('internal', '')));
});

test('a write that may still land says so', () => {
  expect(toProblem(new RepositoryError('timeout', 'x', { outcomeUnknown: true })).outcomeUnknown).toBe(true);
});
