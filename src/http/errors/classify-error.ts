import { NotFoundError, OptimisticLockError } from '@mikro-orm/core';
import type { FastifyError, FastifyRequest } from 'fastify';
import { isRecord } from '../../config/validate/is-record.ts';
import { LeaseholdError, type ErrorCode } from '../../errors.ts';
import { INSUFFICIENT_PRIVILEGE } from '../../postgres/database-errors.ts';
import { stateOf } from '../request/request-state.ts';

/** The codes for 4xx errors from Fastify or a handler. Any other 4xx is `VALIDATION_FAILED`. */
const CODES_BY_STATUS: Record<number, ErrorCode> = {
  401: 'TOKEN_INVALID',
  403: 'FORBIDDEN',
  404: 'NOT_FOUND',
  409: 'CONFLICT',
  413: 'PAYLOAD_TOO_LARGE',
  415: 'UNSUPPORTED_MEDIA_TYPE',
  429: 'TENANT_BUSY',
};

// PostgreSQL's SQLSTATE codes. The first two characters of a code are its class.
const DATA_EXCEPTION_CLASS = '22';
const CONSTRAINT_VIOLATION_CLASS = '23';
const RESTRICT_VIOLATION = '23001';
const FOREIGN_KEY_VIOLATION = '23503';
const UNIQUE_VIOLATION = '23505';
const EXCLUSION_VIOLATION = '23P01';
const SERIALIZATION_FAILURE = '40001';
const DEADLOCK_DETECTED = '40P01';
const PROGRAM_LIMIT_EXCEEDED = '54000';

/** A request that may not use one of these is refused by a broken deployment, and not by the map. */
const OWN_SCHEMA = /\bleasehold_(catalog|shared|adoption)$/;

interface DatabaseErrorFields {
  code?: unknown;
  severity?: string;
  constraint?: string;
  column?: string;
  table?: string;
  message: string;
}

type ClassifiedError = Pick<
  LeaseholdError,
  'code' | 'statusCode' | 'message' | 'retryAfterMs' | 'cause'
>;

/** Chooses the code, status and message of the reply to anything that a route throws. */
export function classifyError(error: unknown, request: FastifyRequest): ClassifiedError {
  if (error instanceof LeaseholdError) return error;
  if (error instanceof NotFoundError) {
    return new LeaseholdError('NOT_FOUND', 'The record does not exist.');
  }
  if (error instanceof OptimisticLockError) {
    return new LeaseholdError(
      'CONFLICT',
      'The record has changed since it was read. Read it again.',
    );
  }
  if (!(error instanceof Error)) {
    // The `errorResponseBuilder` of @fastify/rate-limit usually makes a plain object.
    return isRecord(error) && error.statusCode === 429
      ? new LeaseholdError('TENANT_BUSY', 'There are too many requests.')
      : new LeaseholdError('INTERNAL', '');
  }
  const { statusCode = 500, message, code } = error as FastifyError;
  if (code === 'FST_ERR_HANDLER_TIMEOUT') return new LeaseholdError('TIMEOUT', message);
  if (code === 'FST_UNDER_PRESSURE') return new LeaseholdError('POOL_EXHAUSTED', message);
  if (statusCode >= 400 && statusCode < 500) {
    // Any other 413, such as that of @fastify/multipart, has a limit of its own.
    const limit =
      code === 'FST_ERR_CTP_BODY_TOO_LARGE'
        ? `: the limit is ${request.routeOptions.bodyLimit} bytes`
        : '';
    const errorCode = CODES_BY_STATUS[statusCode] ?? 'VALIDATION_FAILED';
    return { code: errorCode, statusCode, message: message + limit, retryAfterMs: undefined };
  }
  if (
    code === INSUFFICIENT_PRIVILEGE &&
    stateOf(request)?.tenant?.adoptedKey &&
    !OWN_SCHEMA.test(message)
  ) {
    const detail =
      'The request uses a table that is closed to tenants, or changes what its tenant may only read.';
    return new LeaseholdError('FORBIDDEN', detail, { cause: error });
  }
  return classifyDatabaseError(error) ?? new LeaseholdError('INTERNAL', '');
}

/**
 * Classifies the PostgreSQL errors that a client can cause. PostgreSQL's messages can contain SQL
 * and values, so the reply gives only the name of the table, column or constraint.
 */
function classifyDatabaseError(error: DatabaseErrorFields): LeaseholdError | undefined {
  const { code, severity, constraint, column, table, message } = error;
  if (typeof code !== 'string' || !severity) return undefined;
  if (code === UNIQUE_VIOLATION || code === EXCLUSION_VIOLATION) {
    return new LeaseholdError(
      'CONFLICT',
      `Another row of ${table} has that value already (${constraint}).`,
    );
  }
  if (code === FOREIGN_KEY_VIOLATION && message.includes('insert or update on table')) {
    return new LeaseholdError(
      'NOT_FOUND',
      `The record refers to something that does not exist (${constraint}).`,
    );
  }
  if (code === FOREIGN_KEY_VIOLATION || code === RESTRICT_VIOLATION) {
    return new LeaseholdError('CONFLICT', `Rows of ${table} still refer to this record.`);
  }
  if (code === SERIALIZATION_FAILURE || code === DEADLOCK_DETECTED) {
    return new LeaseholdError(
      'CONFLICT',
      'The transaction collided with another one, and was rolled back. Try again.',
    );
  }
  if (
    code.startsWith(DATA_EXCEPTION_CLASS) ||
    code.startsWith(CONSTRAINT_VIOLATION_CLASS) ||
    code === PROGRAM_LIMIT_EXCEEDED
  ) {
    const subject = column ?? constraint ?? 'A value';
    return new LeaseholdError(
      'VALIDATION_FAILED',
      `${subject} is not acceptable to the database (${code}).`,
    );
  }
  return undefined;
}
