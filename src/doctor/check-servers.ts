import { setTimeout as sleep } from 'node:timers/promises';
import type { Address, ServerSettings, Settings } from '../config/settings.ts';
import { messageOf } from '../errors.ts';
import { hostOf, replicaName } from '../postgres/servers.ts';
import type { Demand } from './check-budgets.ts';
import { lookAt } from './look-at.ts';
import { probeServer, probeWal, type ServerFacts, type WalFacts } from './probe-server.ts';
import type { Report } from './report.ts';

const POLL_MS = 50;
/** However much lag is allowed, a replica is given no longer than this to catch up. */
const MAX_PATIENCE_MS = 20_000;

/** Checks a configured server and its replicas. Gives their budgets, or nothing if it is down. */
export async function checkServer(
  settings: Settings,
  name: string,
  tenants: readonly string[],
  report: Report,
): Promise<Demand[] | undefined> {
  const { owner, request, replicas, maxConnections } = settings.servers[name] as ServerSettings;
  const about = { check: 'server', where: `server ${name}`, tenants } as const;
  let facts: ServerFacts;
  let wal: WalFacts | undefined;
  let ownerIsProxied = false;
  try {
    facts = await lookAt(settings, owner, async (read, proxied) => {
      ownerIsProxied = proxied;
      if (replicas.length > 0) wal = await probeWal(read);
      return probeServer(read);
    });
  } catch (error) {
    report.find({
      ...about,
      problem: `${hostOf(owner)} cannot be reached, so nothing on it was checked: ${messageOf(error)}`,
      remedy: `Start it, or correct "servers.${name}.url".`,
    });
    return undefined;
  }
  report.checked.servers++;
  if (facts.standby) {
    const remedy = `Promote it, or point "servers.${name}.url" at the primary.`;
    report.find({ ...about, problem: `${hostOf(owner)} is a standby, and cannot write.`, remedy });
  }
  if (ownerIsProxied) {
    report.note({
      check: 'server',
      where: about.where,
      problem: `${hostOf(owner)} is a connection pooler or another proxy, and not PostgreSQL itself.`,
      remedy: `Nothing, if it admits the login of requests and its pool has room for migrations and moves. Otherwise give the direct address as "servers.${name}.url".`,
    });
  }
  const budget = { setting: `servers.${name}.maxConnections`, connections: maxConnections };
  const pooled = ownerIsProxied || (!!request && hostOf(request) !== hostOf(owner));
  const demands: Demand[] = [{ ...budget, where: about.where, facts, pooled }];
  if (!wal) return demands;
  for (const [index, replica] of replicas.entries()) {
    const { database, user, password } = owner;
    const where = `server ${replicaName(name, index)}`;
    const address = { ...replica, database, user, password };
    const found = await checkReplica(settings, address, wal, (problem, remedy, sql) =>
      report.find({ check: 'replica', where, problem, remedy, ...(sql && { sql }) }),
    );
    if (found) report.checked.servers++;
    if (found && found.identity !== facts.identity)
      demands.push({ ...budget, where, facts: found });
  }
  return demands;
}

/** A replica lags if it does not reach, in the time allowed, where the primary has just been. */
async function checkReplica(
  settings: Settings,
  address: Address,
  primary: WalFacts,
  find: (problem: string, remedy: string, sql?: string) => void,
): Promise<ServerFacts | undefined> {
  const host = hostOf(address);
  const patienceMs = Math.min(settings.connections.maxReplicaLagMs, MAX_PATIENCE_MS);
  const follows = ({ standby, system }: ServerFacts & WalFacts): boolean =>
    standby && system === primary.system;
  const behind = ({ position }: WalFacts): bigint => BigInt(primary.position) - BigInt(position);
  let facts: ServerFacts & WalFacts;
  try {
    facts = await lookAt(settings, address, async (read) => {
      for (const deadline = Date.now() + patienceMs; ; await sleep(POLL_MS)) {
        const now = { ...(await probeServer(read)), ...(await probeWal(read)) };
        if (!follows(now) || now.paused || behind(now) <= 0 || Date.now() > deadline) return now;
      }
    });
  } catch (error) {
    const remedy = 'Start it, or take it out of "replicas". Meanwhile its reads go elsewhere.';
    find(`${host} cannot be reached: ${messageOf(error)}`, remedy);
    return undefined;
  }
  if (!follows(facts)) {
    const remedy = 'Take it out of "replicas", or build it again from the primary.';
    find(`${host} is not a standby of this server.`, remedy);
  } else if (facts.paused) {
    const remedy = 'Resume it there, as a superuser.';
    find(`${host} has paused its replay.`, remedy, 'select pg_wal_replay_resume()');
  } else if (behind(facts) > 0) {
    find(
      `${host} lags by more than ${patienceMs} ms, and ${behind(facts)} bytes of WAL.`,
      'Look there at pg_stat_wal_receiver, recovery_min_apply_delay and long queries that hold up replay, or raise "connections.maxReplicaLagMs".',
    );
  }
  return facts;
}
