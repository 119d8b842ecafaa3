import { LeaseholdError } from '../../errors.ts';
import type { Runtime } from '../../runtime.ts';
import type { Leases } from '../../serving/leases.ts';
import type { ServedTenant } from '../../serving/served-tenant.ts';
import { clearInterval, setInterval, type Timer } from '../../timers.ts';

type End = (reason: unknown) => void;

interface Watched {
  readonly id: string;
  readonly key: string;
  readonly ends: Set<End>;
}

/**
 * Ends long replies and WebSockets once a new request for their tenant would be refused: the tenant
 * is suspended or deleted, or the registry has been away for more than `registry.maxStaleMs`.
 */
export class TenantWatch {
  readonly #leases: Leases;
  /** By the subject of the notifications about the tenant. */
  readonly #watched = new Map<string, Watched>();
  readonly #timer: Timer;
  #checkingAll = false;

  constructor({ leases, registry, settings }: Runtime) {
    this.#leases = leases;
    const onChange = (subject: string): void => {
      const watched = this.#watched.get(subject);
      if (watched) void this.#check(watched);
      else if (subject === 'all') void this.#checkAll();
    };
    // The cache of tenants has added its listeners earlier, so it is up to date when these run.
    registry.localChanges.on('change', onChange);
    registry.listener.on('change', onChange);
    registry.listener.on('connected', () => onChange('all'));
    // No notification arrives while the registry is away.
    this.#timer = setInterval(onChange, settings.http.requestTimeoutMs, 'all').unref();
  }

  /** Checks the tenant now and after each change. Returns a function that stops the watch. */
  add({ id, key }: ServedTenant, end: End): () => void {
    const subject = `tenant:${key}`;
    const watched = this.#watched.get(subject) ?? { id, key, ends: new Set() };
    this.#watched.set(subject, watched);
    watched.ends.add(end);
    void this.#check(watched);
    return () => {
      watched.ends.delete(end);
      if (watched.ends.size === 0 && this.#watched.get(subject) === watched) {
        this.#watched.delete(subject);
      }
    };
  }

  close(): void {
    clearInterval(this.#timer);
  }

  /** Checks one tenant at a time, so that the lookups do not crowd out those of requests. */
  async #checkAll(): Promise<void> {
    if (this.#checkingAll) return;
    this.#checkingAll = true;
    for (const watched of this.#watched.values()) await this.#check(watched);
    this.#checkingAll = false;
  }

  async #check({ id, key, ends }: Watched): Promise<void> {
    try {
      const found = await this.#leases.find(id);
      // A different key means that the tenant was deleted and another has taken its id.
      if (found.key !== key) throw new LeaseholdError('TENANT_UNKNOWN', `Tenant ${id} is deleted.`);
    } catch (reason) {
      for (const end of ends) {
        ends.delete(end);
        end(reason);
      }
    }
  }
}
