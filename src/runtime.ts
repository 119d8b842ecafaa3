import type { Log } from './log.ts';
import type { Settings } from './config/settings.ts';
import { checkModules } from './modules/check-modules.ts';
import { loadModules } from './modules/load-modules.ts';
import { ModuleSet } from './modules/module-set.ts';
import { Servers } from './postgres/servers.ts';
import { Addresses } from './serving/addresses.ts';
import { RegistryDatabase } from './registry/registry-database.ts';
import { Leases } from './serving/leases.ts';
import { Listener } from './registry/listener.ts';
import { Locks } from './registry/locks.ts';
import type { Placement } from './registry/records.ts';
import { RegistryCache } from './registry/registry-cache.ts';
import { Registry } from './registry/registry.ts';
import { PlacementAccessFactory } from './serving/placement-access-factory.ts';
import { Secrets } from './registry/secrets.ts';
import { ServedTenant } from './serving/served-tenant.ts';
import { maintainPlacement } from './storage/maintain-placement.ts';
import { Operations } from './operations/operations.ts';

/** One instance of Leasehold, without HTTP. */
export interface Runtime {
  readonly settings: Settings;
  readonly log: Log;
  readonly modules: ModuleSet;
  readonly secrets: Secrets;
  readonly control: RegistryDatabase;
  readonly listener: Listener;
  readonly locks: Locks;
  readonly registry: Registry;
  readonly servers: Servers;
  readonly addresses: Addresses;
  readonly routes: PlacementAccessFactory;
  readonly leases: Leases;
  readonly operations: Operations;
  /** Set in the copy that an operation works with. Its owner connections end when this aborts. */
  readonly signal?: AbortSignal;
  /** Aborts when `servers` lends no more connections. */
  readonly closed: AbortSignal;
  /** Adds a step to `close`. Steps run last first. */
  onClose(undo: () => unknown): void;
  close(): Promise<void>;
}

/** Each step registers its undo, and a start that fails runs those of the steps before it. */
export async function startRuntime(settings: Settings, log: Log): Promise<Runtime> {
  const undos: (() => unknown)[] = [];
  const onClose = (undo: () => unknown): void => void undos.push(undo);
  const close = async (): Promise<void> => {
    for (let undo; (undo = undos.pop());) {
      try {
        await undo();
      } catch (err) {
        log.warn({ err }, 'a step of closing failed');
      }
    }
  };
  try {
    const modules = new ModuleSet(
      checkModules(await loadModules(settings.modules, settings.baseDir)),
    );
    const secrets = new Secrets(settings.secretKeys);
    const control = await RegistryDatabase.open(settings);
    onClose(() => control.close());
    const registry = await Registry.open(control, secrets);
    const listener = new Listener(settings);
    await listener.connect();
    onClose(() => listener.close());
    const servers = new Servers(settings, log);
    const closed = new AbortController();
    onClose(() => {
      closed.abort();
      return servers.close();
    });
    const addresses = new Addresses(settings, servers, secrets, registry.deployment);
    const maintain = (placement: Placement): Promise<void> =>
      servers.withClient(addresses.ownerEndpoint(placement), (client) =>
        maintainPlacement(client, placement.schema ?? '', addresses.login(placement).user),
      );
    const routes = new PlacementAccessFactory({
      settings,
      servers,
      addresses,
      modules,
      log,
      maintain,
    });
    listener.on('change', (subject) => routes.forget(subject));
    listener.on('connected', () => routes.forget('placement:'));
    const tenants = new RegistryCache(registry, listener, settings.registry, (record) => {
      return new ServedTenant(record, settings.limits, routes);
    });
    onClose(() => tenants.close());
    const leases = new Leases(settings, modules, tenants, log);
    onClose(() => leases.drain(settings.shutdownTimeoutMs));
    const locks = new Locks(listener);
    const parts = { modules, secrets, control, listener, locks, registry, servers, addresses };
    const ending = { closed: closed.signal, onClose, close };
    const runtime = { settings, log, ...parts, routes, leases, ...ending } as Runtime;
    const operations = new Operations(runtime);
    onClose(() => operations.close());
    return Object.assign(runtime, { operations });
  } catch (error) {
    await close();
    throw error;
  }
}
