import type { Runtime } from '../runtime.ts';
import { registryName } from './check-registry.ts';
import { probeServer, type ServerFacts } from './probe-server.ts';
import { counted, type Report } from './report.ts';

/** The connections that one instance may open to a server because of one setting. */
export interface Demand {
  where: string;
  facts: ServerFacts;
  /** None for the registry's, which is fixed. */
  setting?: string;
  connections: number;
  /** Requests go through a pooler, or to another address that presumably is one. It holds fewer. */
  pooled?: boolean;
}

/** Adds up, for each real server, what all instances may open if they are configured like this one. */
export async function checkBudgets(
  { settings, registry: { database, listener } }: Runtime,
  demands: readonly Demand[],
  report: Report,
): Promise<void> {
  report.checked.instances = await listener.countOtherInstances();
  const instances = Math.max(1, report.checked.instances);
  const registry: Demand = {
    where: registryName(settings),
    facts: await probeServer((text) => database.query(text)),
    connections: database.pool.options.max + 1,
  };
  const byServer = Map.groupBy([...demands, registry], ({ facts }) => facts.identity);
  for (const shares of byServer.values()) {
    const { where, facts } = shares[0] as Demand;
    const each = shares.reduce((sum, { connections }) => sum + connections, 0);
    const available = facts.maxConnections - facts.reserved;
    if (each * instances <= available) continue;
    const parts = shares.map(
      (share) => `${share.connections} for ${share.setting ?? 'the registry'}`,
    );
    const needed = each * instances + facts.reserved;
    const remedies = [`Raise max_connections to ${needed} and restart the server`];
    const largest = shares
      .filter((s) => s.setting)
      .sort((a, b) => b.connections - a.connections)[0];
    const fitting = (largest?.connections ?? 0) - (each - Math.floor(available / instances));
    if (fitting >= 1) remedies.push(`lower "${largest?.setting}" to ${fitting}`);
    else if (instances > 1) remedies.push('run fewer instances');
    const finding = {
      check: 'budget',
      where,
      problem: `${counted(instances, 'instance')} may open ${each * instances} connections (each ${parts.join(', ')}), and the server has ${available} (max_connections ${facts.maxConnections}, less ${facts.reserved} reserved).`,
      remedy: `${remedies.join(', or ')}.`,
    } as const;
    if (!shares.some(({ pooled }) => pooled)) report.find(finding);
    else
      report.note({
        ...finding,
        remedy: `Nothing, if the pooler keeps within that. Otherwise: ${finding.remedy}`,
      });
  }
}
