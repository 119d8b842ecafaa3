import type { FastifyInstance, FastifyReply } from 'fastify';
import { readConsoleFiles } from '../../console/read-console-files.ts';
import { routeNotFound } from './route-not-found.ts';

const PAGE = 'index.html';
const PATH_ENDS_WITH_SLASH = /^[^?]*\/(\?|$)/;

/** Serves the console's files. They hold no data, so they need no token. */
export async function addConsoleRoutes(app: FastifyInstance): Promise<void> {
  const files = await readConsoleFiles();
  const send = (reply: FastifyReply, name: string): FastifyReply => {
    const file = files.get(name);
    if (!file) throw routeNotFound(reply.request.method);
    return reply.headers(file.headers).send(file.content);
  };
  const options = { logLevel: 'warn' as const, schema: { hide: true } };

  // The page uses relative links, so that it works under any prefix. They resolve correctly only
  // from `/console`, so `/console/` and `/console/index.html` redirect there.
  const redirectToPage = (reply: FastifyReply): FastifyReply => reply.redirect('../console');
  app.get('/console', options, (request, reply) =>
    PATH_ENDS_WITH_SLASH.test(request.url) ? redirectToPage(reply) : send(reply, PAGE),
  );
  app.get<{ Params: { name: string } }>('/console/:name', options, (request, reply) => {
    const { name } = request.params;
    if (name === '' || name === PAGE) return redirectToPage(reply);
    return send(reply, name);
  });
}
