import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import {
  compress,
  decompress,
  readFrames,
  writeFrames,
} from '../../../src/fleet/archive/frames.ts';
import { startApp } from '../../support/app.ts';
import { exportArchive } from '../../support/notes.ts';

/** A module with one migration for each text. */
export const moduleOf = (...ups) => ({
  name: 'ids',
  migrations: ups.map((up, n) => ({ name: `00${n + 1}`, up })),
});

/** A tenant table whose key is the column `id`, of that definition. */
export const table = (name, id, more = '') =>
  `create table ${name} (tenant_id uuid, id ${id}, note text, ${more && `${more},`} primary key (tenant_id, id));`;

/** Starts an app with those migrations, or with `config.modules`. */
export async function startWith(t, ups, config = {}) {
  const modules = [moduleOf(...[ups].flat())];
  const app = await startApp(t, { modules, pool: { acquireTimeoutMs: 10_000 }, ...config });
  const run = (id, sql, values?) => app.withTenant(id, ({ em }) => em.execute(sql, values));
  return {
    ...app,
    run,
    /** Inserts a row, and returns its id. */
    add: async (id, into) =>
      Number((await run(id, `insert into ${into} default values returning id`))[0].id),
    ids: async (id, from) =>
      (await run(id, `select id from ${from} order by id`)).map((row) => Number(row.id)),
    modeOf: async (id) => (await app.runtime.registry.tenants.byName(id)).placements.main.mode,
    async archiveOf(id) {
      const reply = await exportArchive(app, id);
      if (reply.statusCode !== 200) throw new Error(reply.json().detail);
      return reply.rawPayload;
    },
  };
}

/** The archive with a changed entry for its main store, and a checksum that fits. */
export function withStore(archive, change) {
  async function* frames() {
    for await (const frame of readFrames(Readable.from([archive]))) {
      if (frame.kind !== 'M') {
        yield frame;
        continue;
      }
      const manifest = JSON.parse(String(await decompress(frame.content)));
      change(manifest.stores[0]);
      yield { kind: 'M', content: await compress(Buffer.from(JSON.stringify(manifest))) };
    }
  }
  return buffer(writeFrames(frames()));
}

export const SUCCEEDED = { status: 'succeeded' };
export const failedWith = (message) => ({ status: 'failed', error: { message } });
