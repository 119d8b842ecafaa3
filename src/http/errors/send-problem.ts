import { STATUS_CODES } from 'node:http';
import type { FastifyError, FastifyReply, FastifyRequest } from 'fastify';
import { messageOf } from '../../errors.ts';
import { classifyError } from './classify-error.ts';
import { errorStyleOf, type ErrorStyle } from './error-style.ts';
import { sendDocument, sendFormatted } from './send-formatted.ts';
import { isClosed } from '../request/raw-reply.ts';
import { stateOf } from '../request/request-state.ts';

const DEFAULT_RETRY_AFTER_MS = 1000;

/** Replies to any error, in the style of the route's scope. Admin routes are never formatted. */
export function sendProblem(error: unknown, request: FastifyRequest, reply: FastifyReply): void {
  const style = errorStyleOf(request.server);
  const isAdminRoute = request.routeOptions.config.leasehold?.admin;
  sendProblemIn(isAdminRoute ? { errorCodes: style.errorCodes } : style, error, reply);
}

/**
 * Replies with an RFC 9457 problem document, or with what the style's `formatError` makes of it. The
 * details of a 500 are logged, and are not in the document.
 */
export function sendProblemIn(style: ErrorStyle, error: unknown, reply: FastifyReply): void {
  const { request } = reply;
  const { code, statusCode: status, message, retryAfterMs, cause } = classifyError(error, request);
  const state = stateOf(request);
  if (state) state.errorCode = code;
  if (status === 500 && !isClosed(reply)) {
    request.log.error({ err: error }, 'request failed');
  } else if (status > 500) {
    request.log.warn({ code, cause: cause && messageOf(cause) }, message);
  }
  // A plugin of the application, such as a rate limiter, may have set the header already.
  const hasRetryAfter = retryAfterMs === undefined && reply.hasHeader('retry-after');
  if ((status === 429 || status === 503) && !hasRetryAfter) {
    reply.header('retry-after', Math.ceil((retryAfterMs ?? DEFAULT_RETRY_AFTER_MS) / 1000));
  }
  if (status === 401) {
    const { schemes = ['Bearer'] } = style;
    const reason = code === 'TOKEN_MISSING' ? '' : ' error="invalid_token"';
    reply.header('www-authenticate', schemes.map((scheme) => scheme + reason).join(', '));
  }
  const detail =
    status === 500
      ? `The request failed. The error is logged under the request id ${request.id}.`
      : message;
  const problem = {
    type: 'about:blank',
    title: STATUS_CODES[status],
    status,
    code: ownCodeOf(error, status, style) ?? code,
    detail,
  };
  if (style.formatError) sendFormatted(reply, problem, error, style.formatError);
  else sendDocument(reply, problem);
}

/** The error's code, if the module lists it and the reply has the error's own 4xx status. */
function ownCodeOf(error: unknown, status: number, style: ErrorStyle): string | undefined {
  if (!(error instanceof Error) || status >= 500) return undefined;
  const { code, statusCode } = error as FastifyError;
  return statusCode === status && style.errorCodes?.includes(code) ? code : undefined;
}
