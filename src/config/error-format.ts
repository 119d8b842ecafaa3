import type { FastifyRequest } from 'fastify';

/**
 * An RFC 9457 problem document: the body of an error reply, unless `formatError` replaces it.
 *
 * ```ts
 * import type { Problem } from 'leasehold';
 *
 * const shouldRetry = ({ status }: Problem): boolean => status === 429 || status === 503;
 * ```
 */
export interface Problem {
  type: string;
  title: string | undefined;
  status: number;
  /** An `ErrorCode`, or one of the module's `errorCodes`. */
  code: string;
  /** For people. That of a 500 holds only the request's id. */
  detail: string;
}

export interface FormattedError {
  /** Default: the problem's. */
  status?: number | undefined;
  headers?: Record<string, string | number | string[] | undefined> | undefined;
  /** Text and a `Buffer` are sent as they are, and anything else as JSON. */
  body: unknown;
}

/**
 * Gives an error reply the application's own format. `error` is what was thrown, and may hold
 * details that a client must not see. If the function returns nothing or fails, the problem
 * document is sent.
 *
 * ```ts
 * import type { FormatError } from 'leasehold';
 *
 * const formatError: FormatError = ({ status, detail }) => ({
 *   status: status === 400 ? 422 : status,
 *   body: { errors: { body: [detail] } },
 * });
 * ```
 */
export type FormatError = (
  problem: Problem,
  request: FastifyRequest,
  error: unknown,
) => FormattedError | undefined | Promise<FormattedError | undefined>;
