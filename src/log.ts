import type { BaseLogger } from 'pino';

/** The logging methods that both a pino logger and Fastify's logger have. */
export type Log = Pick<BaseLogger, 'error' | 'warn' | 'info' | 'debug'>;
