import { STATUS_CODES } from 'node:http';
import type { FastifyReply, FastifyRequest } from 'fastify';
import { messageOf } from '../errors.ts';
import { classifyError } from './classify-error.ts';
import { stateOf } from './request/request-state.ts';

/** Answers any error as an RFC 9457 problem document. The details of a 500 go to the log alone. */
export function sendProblem(error: unknown, request: FastifyRequest, reply: FastifyReply): void {
  const {
    code,
    statusCode: status,
    message,
    retryAfterMs = 1000,
    cause,
  } = classifyError(error, request);
  const state = stateOf(request);
  if (state) state.problem = code;
  if (status === 500 && !request.raw.socket.destroyed)
    request.log.error({ err: error }, 'request failed');
  else if (status > 500) request.log.warn({ code, cause: cause && messageOf(cause) }, message);
  if (status === 429 || status === 503) reply.header('retry-after', Math.ceil(retryAfterMs / 1000));
  if (status === 401) {
    reply.header(
      'www-authenticate',
      code === 'TOKEN_MISSING' ? 'Bearer' : 'Bearer error="invalid_token"',
    );
  }
  const detail =
    status === 500 ? `The request failed. The log has it under the id ${request.id}.` : message;
  const problem = { type: 'about:blank', title: STATUS_CODES[status], status, code, detail };
  reply.code(status).type('application/problem+json').send(JSON.stringify(problem));
}
