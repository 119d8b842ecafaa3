import type { Settings } from './config/settings.ts';
import { operationHandlers } from './fleet/operation-handlers.ts';
import type { FleetServices } from './fleet/services.ts';
import type { Log } from './log.ts';
import { checkModules } from './modules/check-modules.ts';
import { loadModules } from './modules/load-modules.ts';
import { ModuleSet } from './modules/module-set.ts';
import { refuseFaults } from './modules/refuse-faults.ts';
import { codeVersion } from './operations/code-version.ts';
import { Operations } from './operations/operations.ts';
import { ConnectionQuota } from './operations/connection-quota.ts';
import { HostConnector } from './postgres/host-connector.ts';
import { Servers } from './postgres/servers.ts';
import type { TenantRecord } from './registry/records.ts';
import { RegistryCache } from './registry/registry-cache.ts';
import { Registry } from './registry/registry.ts';
import { Addresses } from './serving/addresses.ts';
import { Leases } from './serving/leases.ts';
import { PlacementAccessFactory } from './serving/placement-access-factory.ts';
import { ServedTenant } from './serving/served-tenant.ts';
import { placementCatalog } from './storage/catalog/placement-catalog.ts';
import { OwnerConnections } from './storage/owner-connections.ts';

/** One instance of Leasehold, without HTTP. */
export interface Runtime extends FleetServices {
  readonly settings: Settings;
  readonly connector: HostConnector;
  readonly servers: Servers;
  readonly addresses: Addresses;
  /** Adds a step to `close`. The steps run in reverse order: the last one added runs first. */
  onClose(undo: () => unknown): void;
  close(): Promise<void>;
}

/**
 * Starts an instance. Each step of the start registers how to undo it, so that a start that fails
 * closes whatever it had opened.
 */
export async function startRuntime(
  settings: Settings,
  log: Log,
  connector = new HostConnector(settings.connections),
): Promise<Runtime> {
  const undos: (() => unknown)[] = [];
  const onClose = (undo: () => unknown): void => void undos.push(undo);
  const close = async (): Promise<void> => {
    while (undos.length > 0) {
      const undo = undos.pop() as () => unknown;
      try {
        await undo();
      } catch (err) {
        log.warn({ err }, 'a shutdown step failed');
      }
    }
  };
  try {
    const modules = new ModuleSet(
      checkModules(await loadModules(settings.modules, settings.baseDir)),
      settings.orm,
    );
    const adoptedOn = modules.adopts?.server;
    if (adoptedOn !== undefined && !Object.hasOwn(settings.servers, adoptedOn)) {
      const known = Object.keys(settings.servers).join(', ');
      refuseFaults([`adopts.server is "${adoptedOn}", but must be one of: ${known}.`]);
    }
    onClose(() => connector.close());
    const registry = await Registry.open(settings, log, connector);
    onClose(() => registry.close());

    const servers = new Servers(settings, log, connector);
    const closed = new AbortController();
    onClose(() => {
      closed.abort();
      return servers.close();
    });
    const addresses = new Addresses(settings, servers, registry);

    const catalog = placementCatalog(servers, addresses, modules, log);
    const access = new PlacementAccessFactory({
      settings,
      servers,
      addresses,
      modules,
      log,
      catalog,
      passedChecks: registry.passedChecks,
    });
    registry.listener.on('change', (subject) => access.invalidate(subject));
    registry.listener.on('connected', () => access.invalidate('placement:'));
    const serve = (record: TenantRecord): ServedTenant =>
      new ServedTenant(record, settings.limits, access);
    const tenants = new RegistryCache(registry, settings.registry, serve);
    onClose(() => tenants.close());
    const leases = new Leases(settings, modules, tenants, log);
    onClose(() => leases.drain(settings.shutdownTimeoutMs));

    // Each run of an operation gets its own services, whose connections are cut if the run aborts.
    const servicesUntil = (signal?: AbortSignal): FleetServices => {
      const owner = new OwnerConnections(servers, addresses, closed.signal, signal);
      return { owner, registry, modules, log, leases, operations };
    };
    const handlers = operationHandlers(servicesUntil);
    const version = codeVersion(modules, settings);
    const operations = new Operations(
      { registry, log, version, handlers },
      new ConnectionQuota(settings),
    );
    onClose(() => operations.close());

    return { ...servicesUntil(), settings, connector, servers, addresses, onClose, close };
  } catch (error) {
    await close();
    throw error;
  }
}
