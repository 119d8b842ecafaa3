import type { Address, ServerSettings } from '../config/settings.ts';
import { messageOf } from '../errors.ts';
import { INSUFFICIENT_PRIVILEGE, sqlStateOf } from '../postgres/database-errors.ts';
import { queryOne, type Query } from '../postgres/query.ts';
import { suffixOf } from '../postgres/role-of-login.ts';
import { hostOf } from '../postgres/host-connector.ts';
import { replicaName } from '../postgres/servers.ts';
import { ISOLATION_FAULTS, type IsolationFault } from '../serving/isolation/isolation-faults.ts';
import { performance, sleep } from '../timers.ts';
import { checkOwner, type OwnerDuties } from './check-owner.ts';
import type { ConnectionLimit } from './check-budgets.ts';
import { withReadOnlyConnection, type ConnectServices } from './with-read-only-connection.ts';
import {
  isAurora,
  probeServer,
  probeWal,
  type ServerFacts,
  type WalFacts,
} from './probe-server.ts';
import type { Advice, Report } from './report.ts';

const POLL_MS = 50;
/** The longest wait for a replica to catch up, even if `maxReplicaLagMs` allows more lag. */
const MAX_CATCH_UP_WAIT_MS = 20_000;

/**
 * Checks a configured server and its replicas. Returns their connection limits, or undefined if the
 * server cannot be reached.
 */
export async function checkServer(
  services: ConnectServices,
  name: string,
  tenants: readonly string[],
  report: Report,
  deployment: Pick<OwnerDuties, 'commonLogin' | 'modules'> = {},
): Promise<ConnectionLimit[] | undefined> {
  const { owner, request, replicas, maxConnections } = services.settings.servers[
    name
  ] as ServerSettings;
  const about = { check: 'server', where: `server ${name}`, tenants } as const;
  let facts: ServerFacts;
  let wal: WalFacts | undefined;
  let ownerIsProxied = false;
  let ownerRole = owner.user;
  try {
    facts = await withReadOnlyConnection(services, owner, async (query, proxied) => {
      ownerIsProxied = proxied;
      if (replicas.length > 0 && (await isAurora(query))) {
        report.addFinding({
          check: 'replica',
          where: about.where,
          problem: "Aurora's readers are no streaming replicas, so their lag cannot be measured.",
          remedy: `Take them out of "servers.${name}.replicas".`,
        });
      } else if (replicas.length > 0) {
        wal = await probeWal(query);
      }
      ({ ownerRole } = await queryOne<{ ownerRole: string }>(
        query,
        'select session_user as "ownerRole"',
      ));
      const duties = { ...deployment, server: name, givenLogin: request?.user };
      const { findings, notes } = await checkOwner(query, duties);
      for (const advice of findings) report.addFinding({ ...about, ...advice, tenants: [] });
      for (const advice of notes) report.addNote({ ...about, ...advice, tenants: [] });
      return probeServer(query);
    });
  } catch (error) {
    report.addFinding({
      ...about,
      problem: `${hostOf(owner)} cannot be reached, so nothing on it was checked: ${messageOf(error)}`,
      remedy: `Start it, or correct "servers.${name}.url".`,
    });
    return undefined;
  }
  report.checked.servers++;
  const readOnly = readOnlyAdvice(facts, owner, `"servers.${name}.url"`);
  if (readOnly) report.addFinding({ ...about, ...readOnly });
  if (ownerIsProxied) {
    report.addNote({
      check: 'server',
      where: about.where,
      problem: `${hostOf(owner)} is a connection pooler or another proxy, and not PostgreSQL itself.`,
      remedy:
        'None is needed if it accepts the login that requests use, and its pool has room ' +
        'for migrations and moves. Otherwise give the direct address as ' +
        `"servers.${name}.url".`,
    });
  }
  if (request && tenants.length === 0)
    await checkUnusedLogin(services, name, { ...request, database: owner.database }, report);
  const budget = { setting: `servers.${name}.maxConnections`, connections: maxConnections };
  const pooled = ownerIsProxied || (!!request && hostOf(request) !== hostOf(owner));
  const connectionLimits: ConnectionLimit[] = [{ ...budget, where: about.where, facts, pooled }];
  if (!wal) return connectionLimits;
  for (const [index, replica] of replicas.entries()) {
    const { database, password } = owner;
    // A pooler may know the replica by another suffix than the primary.
    const user = suffixOf(replica.user, ownerRole) ? replica.user : owner.user;
    const where = `server ${replicaName(name, index)}`;
    const address = { ...replica, database, user, password };
    const replicaFacts = await checkReplica(services, address, wal, (problem, remedy, sql) =>
      report.addFinding({ check: 'replica', where, problem, remedy, ...(sql && { sql }) }),
    );
    if (replicaFacts) report.checked.servers++;
    if (replicaFacts && replicaFacts.identity !== facts.identity)
      connectionLimits.push({ ...budget, where, facts: replicaFacts });
  }
  return connectionLimits;
}

/** Undefined if the server accepts writes. `setting` names where its address is given. */
export function readOnlyAdvice(
  { standby, readOnly }: ServerFacts,
  address: Address,
  setting: string,
): Advice | undefined {
  if (!readOnly) return undefined;
  const [state, remedy] = standby
    ? ['a standby, and cannot write', 'Promote it']
    : ['read-only, because default_transaction_read_only is on', 'Turn that off'];
  return {
    problem: `${hostOf(address)} is ${state}.`,
    remedy: `${remedy}, or point ${setting} at the primary.`,
  };
}

/** Checks the login of `requestUrl` on a server that has no tenant whose checks would cover it. */
async function checkUnusedLogin(
  services: ConnectServices,
  name: string,
  request: Address,
  report: Report,
): Promise<void> {
  const where = `server ${name}`;
  try {
    const faults = await withReadOnlyConnection(services, request, (query) =>
      query<IsolationFault>(ISOLATION_FAULTS, ['', null]),
    );
    for (const { subject, problem, remedy, sql } of faults.filter(({ kind }) => kind === 'role')) {
      report.addFinding({
        check: 'isolation',
        where,
        problem: `${subject} ${problem}.`,
        remedy,
        ...(sql && { sql }),
      });
    }
  } catch (error) {
    // The first registration grants CONNECT.
    if (sqlStateOf(error) === INSUFFICIENT_PRIVILEGE) return;
    report.addFinding({
      check: 'server',
      where,
      problem: `Requests cannot log in as ${request.user}: ${messageOf(error)}`,
      remedy: `Correct "servers.${name}.requestUrl". Also check that pg_hba.conf and any pooler accept this login.`,
    });
  }
}

/**
 * Checks that a replica is a standby of the primary, and that it replays up to the primary's WAL
 * position within the allowed lag. Returns undefined if the replica cannot be reached.
 */
async function checkReplica(
  services: ConnectServices,
  address: Address,
  primary: WalFacts,
  addFinding: (problem: string, remedy: string, sql?: string) => void,
): Promise<ServerFacts | undefined> {
  const host = hostOf(address);
  const waitLimitMs = Math.min(services.settings.connections.maxReplicaLagMs, MAX_CATCH_UP_WAIT_MS);
  const followsPrimary = ({ standby, system }: ServerFacts & WalFacts): boolean =>
    standby && system === primary.system;
  const bytesBehind = ({ position }: WalFacts): bigint =>
    BigInt(primary.position) - BigInt(position);
  const probeOnceCaughtUp = async (query: Query): Promise<ServerFacts & WalFacts> => {
    const deadline = performance.now() + waitLimitMs;
    while (true) {
      const current = { ...(await probeServer(query)), ...(await probeWal(query)) };
      const catchingUp = followsPrimary(current) && !current.paused && bytesBehind(current) > 0;
      if (!catchingUp || performance.now() > deadline) return current;
      await sleep(POLL_MS);
    }
  };
  let facts: ServerFacts & WalFacts;
  try {
    facts = await withReadOnlyConnection(services, address, probeOnceCaughtUp, { isReplica: true });
  } catch (error) {
    const remedy = 'Start it, or take it out of "replicas". Meanwhile its reads go elsewhere.';
    addFinding(`${host} cannot be reached: ${messageOf(error)}`, remedy);
    return undefined;
  }
  if (!followsPrimary(facts)) {
    const remedy = 'Take it out of "replicas", or build it again from the primary.';
    addFinding(`${host} is not a standby of this server.`, remedy);
  } else if (facts.paused) {
    const remedy = 'Resume the replay on the replica, as a superuser.';
    addFinding(`${host} has paused its replay.`, remedy, 'select pg_wal_replay_resume()');
  } else if (bytesBehind(facts) > 0) {
    addFinding(
      `${host} lags by more than ${waitLimitMs} ms, and is ` +
        `${bytesBehind(facts)} bytes of WAL behind the primary.`,
      'On the replica, check pg_stat_wal_receiver, recovery_min_apply_delay and long ' +
        'queries that hold up replay. Or raise "connections.maxReplicaLagMs".',
    );
  }
  return facts;
}
