import { validateHeaderName, validateHeaderValue } from 'node:http';
import type { FastifyReply } from 'fastify';
import type { FormatError, FormattedError, Problem } from '../../config/error-format.ts';
import { isRecord } from '../../config/validate/is-record.ts';
import { settlesWithin } from '../../scheduling/settles-within.ts';

/** How long an async `formatError` may take. */
const FORMAT_TIMEOUT_MS = 1000;

export function sendDocument(reply: FastifyReply, problem: Problem): void {
  reply.code(problem.status).type('application/problem+json').send(JSON.stringify(problem));
}

/** Sends what `format` makes of the problem. If that fails, it sends the problem document. */
export function sendFormatted(
  reply: FastifyReply,
  problem: Problem,
  error: unknown,
  format: FormatError,
): void {
  const fallBack = (err: unknown): void => {
    Reflect.deleteProperty(reply, 'sent');
    reply.log.error({ err }, 'formatError failed, so the problem document was sent');
    sendDocument(reply, problem);
  };
  const send = (formatted: FormattedError | undefined): void => {
    Reflect.deleteProperty(reply, 'sent');
    if (formatted === undefined) return sendDocument(reply, problem);
    const { status, headers, type, payload } = prepare(formatted, problem);
    reply.code(status).type(type).headers(headers).send(payload);
  };
  // A handler that does not wait for its `reply.send(error)` must not turn the error into a 200.
  reply.code(problem.status);
  try {
    const formatted = format({ ...problem }, reply.request, error);
    if (!(formatted instanceof Promise)) return send(formatted);
    // Until the reply counts as sent, Fastify goes on from a hook that has refused the request
    // to the handler.
    Object.defineProperty(reply, 'sent', { value: true, configurable: true });
    withinLimit(formatted).then(send).catch(fallBack);
  } catch (failure) {
    fallBack(failure);
  }
}

async function withinLimit<T>(work: Promise<T>): Promise<T> {
  if (await settlesWithin(FORMAT_TIMEOUT_MS, work)) return work;
  throw new Error(`It took longer than ${FORMAT_TIMEOUT_MS} ms.`);
}

/**
 * Checks the whole answer before any of it is applied. The body is serialized here, because a
 * route's response schema would drop the fields that it does not list.
 */
function prepare(formatted: FormattedError, problem: Problem) {
  if (!isRecord(formatted) || !('body' in formatted)) {
    throw new TypeError('It must return { status?, headers?, body }.');
  }
  const { status = problem.status, body } = formatted;
  if (!Number.isInteger(status) || status < 200 || status > 599) {
    throw new TypeError('The status must be a whole number from 200 to 599.');
  }
  const given = Object.entries(formatted.headers ?? {}).filter(([, value]) => value !== undefined);
  for (const [name, value] of given) {
    validateHeaderName(name);
    validateHeaderValue(name, String(value));
  }
  const headers = Object.fromEntries(given);
  if (typeof body === 'string') {
    return { status, headers, type: 'text/plain; charset=utf-8', payload: body };
  }
  if (Buffer.isBuffer(body)) {
    return { status, headers, type: 'application/octet-stream', payload: body };
  }
  return { status, headers, type: 'application/json', payload: JSON.stringify(body) };
}
