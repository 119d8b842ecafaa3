import type { FastifyInstance, FastifyReply } from 'fastify';
import { readConsoleFiles } from '../../console/read-console-files.ts';
import { noRoute } from './no-route.ts';

const PAGE = 'index.html';

/** Serves the console's files. They hold no data, so they need no token. */
export async function addConsoleRoutes(app: FastifyInstance): Promise<void> {
  const files = await readConsoleFiles();
  const send = (reply: FastifyReply, name: string): FastifyReply => {
    const file = files.get(name);
    if (!file) throw noRoute(reply.request.method);
    return reply.headers(file.headers).send(file.content);
  };
  const options = { logLevel: 'warn' as const, schema: { hide: true } };

  // The page's links are relative, to work under any prefix, so it has exactly one address.
  const toPage = (reply: FastifyReply): FastifyReply => reply.redirect('../console');
  app.get('/console', options, (request, reply) =>
    /^[^?]*\/(\?|$)/.test(request.url) ? toPage(reply) : send(reply, PAGE),
  );
  app.get<{ Params: { name: string } }>('/console/:name', options, (request, reply) => {
    const { name } = request.params;
    if (name === '' || name === PAGE) return toPage(reply);
    return send(reply, name);
  });
}
