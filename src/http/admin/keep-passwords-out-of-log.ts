import { unescape } from 'node:querystring';
import type { FastifyInstance } from 'fastify';
import { mayHoldPassword } from '../../config/connection/holds-password.ts';

/** Fastify logs each request's URL, and a connection string may have been pasted into it. */
export function keepPasswordsOutOfLog(app: FastifyInstance): void {
  const usual = app.childLoggerFactory;
  app.setChildLoggerFactory(function (logger, bindings, options, raw) {
    const { url = '' } = raw;
    const secret = [url, ...url.split(/[/?&=]/).map((part) => unescape(part))].some(
      mayHoldPassword,
    );
    const hiding = secret
      ? { ...options, redact: ['req.url', 'req.headers.authorization'] }
      : options;
    return usual.call(this, logger, bindings, hiding, raw);
  });
}
