import type { FastifyInstance } from 'fastify';
import Type from 'typebox';
import type { Runtime } from '../../runtime.ts';

const integers = (...names: string[]) =>
  Type.Object(Object.fromEntries(names.map((name) => [name, Type.Integer()])));

const poolSchema = Type.Object({
  contexts: integers('max', 'size', 'leased', 'waiting', 'created'),
  servers: Type.Record(
    Type.String(),
    integers('max', 'open', 'idle', 'waiting', 'opened', 'evicted'),
  ),
});

/** Serves `GET /admin/pool`. */
export function addPoolRoute(app: FastifyInstance, runtime: Runtime): void {
  app.get(
    '/pool',
    {
      schema: {
        summary: "This instance's contexts and connections",
        tags: ['admin'],
        response: { 200: poolSchema },
      },
    },
    () => ({ contexts: runtime.leases.stats, servers: runtime.servers.stats }),
  );
}
