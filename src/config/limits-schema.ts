import Type, { type TInteger } from 'typebox';

/** The largest PostgreSQL `integer`, which is also the longest delay of a Node timer. */
const MAX_INT32 = 2 ** 31 - 1;

/** The schema of a count or a duration. */
export const wholeNumber = (minimum: number, maximum = MAX_INT32): TInteger =>
  Type.Integer({ minimum, maximum });

export const logLevelSchema = Type.Enum([
  'fatal',
  'error',
  'warn',
  'info',
  'debug',
  'trace',
  'silent',
]);

const rate = Type.Number({ exclusiveMinimum: 0, maximum: MAX_INT32 });

/** The schema of a tenant's `limits`, and of their defaults in the configuration. */
export const tenantLimitsSchema = Type.Object(
  {
    maxContexts: Type.Optional(wholeNumber(1)),
    maxConnections: Type.Optional(wholeNumber(1)),
    maxWaiting: Type.Optional(wholeNumber(0)),
    statementTimeoutMs: Type.Optional(wholeNumber(1)),
    idleTransactionMs: Type.Optional(wholeNumber(1)),
    requestsPerSecond: Type.Optional(rate),
    anonymousRequestsPerSecond: Type.Optional(rate),
    logLevel: Type.Optional(logLevelSchema),
  },
  { additionalProperties: false },
);
