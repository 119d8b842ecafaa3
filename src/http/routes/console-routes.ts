import { readdir, readFile } from 'node:fs/promises';
import { extname, join } from 'node:path';
import type { FastifyInstance, FastifyReply } from 'fastify';
import { noRoute } from './module-routes.ts';

const FOLDER = join(import.meta.dirname, '../../console/public');
const PAGE = 'index.html';

const TYPES: Record<string, string> = {
  '.html': 'text/html; charset=utf-8',
  '.css': 'text/css; charset=utf-8',
  '.js': 'text/javascript; charset=utf-8',
  '.svg': 'image/svg+xml',
};

const HEADERS = {
  'content-security-policy': [
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    // With no policy allowed, the browser refuses to make markup out of any string.
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
  ].join('; '),
  'cache-control': 'no-cache',
  'referrer-policy': 'no-referrer',
  'x-content-type-options': 'nosniff',
};

/** Serves the console's files. They hold no data, so they need no token. */
export async function addConsoleRoutes(app: FastifyInstance): Promise<void> {
  // Read once, so that no part of a request ever becomes a path.
  const files = new Map<string, Buffer>();
  for (const name of await readdir(FOLDER)) {
    if (extname(name) in TYPES) files.set(name, await readFile(join(FOLDER, name)));
  }
  const send = (reply: FastifyReply, name: string): FastifyReply =>
    reply.headers({ ...HEADERS, 'content-type': TYPES[extname(name)] }).send(files.get(name));
  const options = { logLevel: 'warn' as const, schema: { hide: true } };

  // The page's links are relative, to work under any prefix, so it has exactly one address.
  const toPage = (reply: FastifyReply): FastifyReply => reply.redirect('../console');
  app.get('/console', options, (request, reply) =>
    /^[^?]*\/(\?|$)/.test(request.url) ? toPage(reply) : send(reply, PAGE),
  );
  app.get<{ Params: { name: string } }>('/console/:name', options, (request, reply) => {
    const { name } = request.params;
    if (name === '' || name === PAGE) return toPage(reply);
    if (!files.has(name)) throw noRoute(request.method);
    return send(reply, name);
  });
}
