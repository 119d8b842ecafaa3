import { unescape } from 'node:querystring';
import type { FastifyInstance } from 'fastify';
import { mayHoldPassword } from '../../config/connection/holds-password.ts';

/**
 * Redacts a request's URL in the log if the URL may hold a password. Fastify logs every URL, and an
 * operator may paste a connection string into one by mistake.
 */
export function keepPasswordsOutOfLog(app: FastifyInstance): void {
  const createChildLogger = app.childLoggerFactory;
  app.setChildLoggerFactory(function (logger, bindings, options, raw) {
    const { url = '' } = raw;
    const parts = url.split(/[/?&=]/).map((part) => unescape(part));
    const childOptions = [url, ...parts].some(mayHoldPassword)
      ? { ...options, redact: ['req.url', 'req.headers.authorization'] }
      : options;
    return createChildLogger.call(this, logger, bindings, childOptions, raw);
  });
}
