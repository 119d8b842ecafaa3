import { randomBytes } from 'node:crypto';
import { createIssuer } from '../../support/issuer.ts';
import { testDatabase, withParts } from '../../support/postgres.ts';
import { withClients } from './client.ts';

export const MODULES = ['leasehold/commerce', './stored/modules.ts'];

export const newSecretKey = () => randomBytes(32).toString('base64');

/** A database and an issuer, which the projects of several versions can share. */
export async function createDeployment(t, cluster?) {
  const db = await (cluster?.testDatabase() ?? testDatabase(t));
  const issuer = await createIssuer();
  const config = {
    listen: { port: 0 },
    secretKeys: [newSecretKey()],
    // Operations may use half of the connections, and several are held open at once.
    servers: { main: { url: db.url, maxConnections: 40 } },
    auth: { issuers: [issuer.config] },
    // On a busy machine, a request may have to wait long for a move.
    pool: { acquireTimeoutMs: 30_000 },
    modules: MODULES,
  };
  return {
    db,
    /** Points a project at this deployment. `changes` replaces top-level settings. */
    configure: (project, changes = {}) =>
      project.write('leasehold.config.json', { ...config, ...changes }),
    serve: async (project, nodeOptions?) =>
      withClients(await project.start(['serve'], nodeOptions), issuer),
    /** The connection string of a new database, under a host name that is no configured server's. */
    async externalDatabase() {
      const name = `${db.owner}_${randomBytes(4).toString('hex')}`;
      await db.sql(`create database ${name} owner ${db.owner}`);
      return withParts(db.url.replace('@127.0.0.1', '@localhost'), { pathname: name });
    },
    /** The text of every note and paper on the server, sorted. It does not ask Leasehold. */
    async storedTexts() {
      const owned = 'select datname from pg_database where datdba = $1::regrole';
      const tables = `select oid::regclass::text as name from pg_class
        where relname in ('notes', 'papers') and relkind = 'r'`;
      const texts = [];
      for (const { datname } of await db.sql(owned, [db.owner])) {
        for (const { name } of await db.sql(tables, [], datname)) {
          const rows = await db.sql(`select text from ${name}`, [], datname);
          texts.push(...rows.map((row) => row.text));
        }
      }
      return texts.sort();
    },
  };
}
