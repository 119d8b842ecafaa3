import { NotFoundError, OptimisticLockError } from '@mikro-orm/core';
import type { FastifyError, FastifyRequest } from 'fastify';
import { LeaseholdError, type ErrorCode } from '../errors.ts';

const CODES_BY_STATUS: Record<number, ErrorCode> = {
  401: 'TOKEN_INVALID',
  403: 'FORBIDDEN',
  404: 'NOT_FOUND',
  409: 'CONFLICT',
  413: 'PAYLOAD_TOO_LARGE',
  415: 'UNSUPPORTED_MEDIA_TYPE',
  429: 'TENANT_BUSY',
};

interface DatabaseFields {
  code?: unknown;
  severity?: string;
  constraint?: string;
  column?: string;
  table?: string;
  message: string;
}

type Classified = Pick<
  LeaseholdError,
  'code' | 'statusCode' | 'message' | 'retryAfterMs' | 'cause'
>;

export function classifyError(error: unknown, request: FastifyRequest): Classified {
  if (error instanceof LeaseholdError) return error;
  if (error instanceof NotFoundError) return new LeaseholdError('NOT_FOUND', 'It does not exist.');
  if (error instanceof OptimisticLockError) {
    return new LeaseholdError('CONFLICT', 'It was changed in the meantime. Read it again.');
  }
  if (!(error instanceof Error)) return new LeaseholdError('INTERNAL', '');
  const { statusCode = 500, message, code } = error as FastifyError;
  if (code === 'FST_ERR_HANDLER_TIMEOUT') return new LeaseholdError('TIMEOUT', message);
  if (statusCode >= 400 && statusCode < 500) {
    const limit =
      statusCode === 413 ? `: the limit is ${request.routeOptions.bodyLimit} bytes` : '';
    const stable = CODES_BY_STATUS[statusCode] ?? 'VALIDATION_FAILED';
    return { code: stable, statusCode, message: message + limit, retryAfterMs: undefined };
  }
  return fromDatabase(error) ?? new LeaseholdError('INTERNAL', '');
}

/** PostgreSQL's own messages can hold SQL and values, so only names are passed on. */
function fromDatabase(error: DatabaseFields): LeaseholdError | undefined {
  const { code, severity, constraint, column, table, message } = error;
  if (typeof code !== 'string' || !severity) return undefined;
  if (code === '23505' || code === '23P01') {
    return new LeaseholdError(
      'CONFLICT',
      `Another row of ${table} has that value already (${constraint}).`,
    );
  }
  if (code === '23503' && message.includes('insert or update on table')) {
    return new LeaseholdError(
      'NOT_FOUND',
      `It refers to something that does not exist (${constraint}).`,
    );
  }
  if (code === '23503' || code === '23001') {
    return new LeaseholdError('CONFLICT', `Rows of ${table} still refer to it.`);
  }
  if (code === '40001' || code === '40P01') {
    return new LeaseholdError(
      'CONFLICT',
      'It collided with another change, and was undone. Try again.',
    );
  }
  if (code.startsWith('22') || code.startsWith('23') || code === '54000') {
    const where = column ?? constraint ?? 'A value';
    return new LeaseholdError(
      'VALIDATION_FAILED',
      `${where} is not acceptable to the database (${code}).`,
    );
  }
  return undefined;
}
