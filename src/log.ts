import type { BaseLogger } from 'pino';

/** The part of pino that Fastify's logger has too. */
export type Log = Pick<BaseLogger, 'error' | 'warn' | 'info' | 'debug'>;
