import type { ErrorRequestHandler } from 'express';
import { RepositoryError } from 'liverepo';
import { toProblem } from 'liverepo/http';
import { ZodError } from 'zod';

/** The one place where a failure becomes a response. An error's message is for the log, not for the client. */
export const handleError: ErrorRequestHandler = (error: unknown, _request, response, _next) => {
  const problem = toProblem(asRefusal(error) ?? error);
  if (problem.status >= 500) console.error(error);
  response.status(problem.status).type('application/problem+json').json(problem);
};

/** A request that Zod or Express has refused, such as a body that is not JSON, is the client's mistake too. */
function asRefusal(error: unknown): RepositoryError | undefined {
  const isRefused =
    error instanceof ZodError || (error instanceof Error && 'status' in error && Number(error.status) < 500);
  if (!isRefused) return undefined;
  const issues =
    error instanceof ZodError ? error.issues.map(({ path, message }) => ({ path: path.join('.'), message })) : [];
  return new RepositoryError('invalid', error.message, { issues });
}
