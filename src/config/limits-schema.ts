import Type, { type TInteger } from 'typebox';

/** The most that a PostgreSQL integer holds, and the longest delay of a Node timer. */
const MAX_INT32 = 2 ** 31 - 1;

/** A count or a duration. */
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

/** One tenant's limits, and the defaults for them in the configuration. */
export const tenantLimitsSchema = Type.Object(
  {
    maxContexts: Type.Optional(wholeNumber(1)),
    maxConnections: Type.Optional(wholeNumber(1)),
    maxWaiting: Type.Optional(wholeNumber(0)),
    statementTimeoutMs: Type.Optional(wholeNumber(1)),
    requestsPerSecond: Type.Optional(Type.Number({ exclusiveMinimum: 0, maximum: MAX_INT32 })),
    logLevel: Type.Optional(logLevelSchema),
  },
  { additionalProperties: false },
);
