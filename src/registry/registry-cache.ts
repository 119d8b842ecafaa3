import { LRUCache } from 'lru-cache';
import type { Settings } from '../config/settings.ts';
import type { TenantRecord } from './records.ts';
import type { Registry } from './registry.ts';
import type { TenantStore } from './tenant-store.ts';

/**
 * How often unused entries are evicted, so that memory use follows the number of tenants in use.
 */
const EVICTION_INTERVAL_MS = 10 * 60_000;

interface Entry<T> {
  /** Undefined for a name that no tenant has. */
  readonly value: T | undefined;
  /** The subjects of the notifications that invalidate this entry. */
  readonly subjects: readonly string[];
  /** Whether it was read since the last eviction of unused entries. */
  used: boolean;
}

/**
 * Caches tenants by id or alias. An entry is valid until a notification about it arrives.
 *
 * While the listener is disconnected, cached tenants are still served for `maxStaleMs`. When it
 * reconnects the cache is cleared, because notifications may have been missed.
 */
export class RegistryCache<T> {
  /** Makes the value that is cached for a record. */
  readonly build: (record: TenantRecord) => T;
  readonly #tenants: TenantStore;
  readonly #maxStaleMs: number;
  readonly #entries: LRUCache<string, Entry<T>>;
  readonly #namesBySubject = new Map<string, Set<string>>();
  /**
   * The lookups in progress, each with the subjects of the notifications that have arrived since it
   * began.
   */
  readonly #lookups = new Map<string, { result: Promise<T | undefined>; changed: Set<string> }>();
  readonly #evictionTimer: NodeJS.Timeout;
  #disconnectedAt: number | undefined;

  constructor(
    { tenants, listener, localChanges }: Registry,
    settings: Settings['registry'],
    build: (record: TenantRecord) => T,
  ) {
    this.#tenants = tenants;
    this.build = build;
    this.#maxStaleMs = settings.maxStaleMs;
    this.#entries = new LRUCache({
      maxSize: settings.maxCachedTenants,
      sizeCalculation: () => 1,
      dispose: ({ subjects }, name) => {
        for (const subject of subjects) {
          const names = this.#namesBySubject.get(subject);
          names?.delete(name);
          if (names?.size === 0) this.#namesBySubject.delete(subject);
        }
      },
    });
    localChanges.on('change', (subject) => this.#invalidate(subject));
    listener.on('change', (subject) => this.#invalidate(subject));
    listener.on('lost', () => {
      this.#disconnectedAt = performance.now();
    });
    listener.on('connected', () => {
      this.#disconnectedAt = undefined;
      this.#invalidate('all');
    });
    this.#evictionTimer = setInterval(() => this.#evictUnused(), EVICTION_INTERVAL_MS).unref();
  }

  /** Returns a promise only if the name has to be looked up in the registry. */
  get(name: string): T | undefined | Promise<T | undefined> {
    const entry = this.#entries.get(name);
    if (!entry || !this.#isValid(entry)) return this.refresh(name);
    entry.used = true;
    return entry.value;
  }

  /**
   * Looks the name up in the registry. It joins a lookup in progress, unless a notification has
   * arrived since that one began.
   */
  refresh(name: string): Promise<T | undefined> {
    const running = this.#lookups.get(name);
    if (running?.changed.size === 0) return running.result;
    // The earlier lookup gets no more notifications once it is replaced, so it must not be cached.
    running?.changed.add('all');
    const changed = new Set<string>();
    const result = this.#lookUp(name, changed).finally(() => {
      if (this.#lookups.get(name)?.changed === changed) this.#lookups.delete(name);
    });
    this.#lookups.set(name, { result, changed });
    return result;
  }

  close(): void {
    clearInterval(this.#evictionTimer);
  }

  #isValid(entry: Entry<T>): boolean {
    if (this.#disconnectedAt === undefined) return true;
    // An unknown name may have been registered since, and an outage must not look like an unknown
    // tenant.
    if (entry.value === undefined) return false;
    return performance.now() - this.#disconnectedAt < this.#maxStaleMs;
  }

  async #lookUp(name: string, changed: Set<string>): Promise<T | undefined> {
    const record = await this.#tenants.byName(name);
    const value = record && this.build(record);
    const subjects = [`name:${name}`];
    if (record) {
      const placements = Object.values(record.placements).map(({ id }) => `placement:${id}`);
      subjects.push(`tenant:${record.key}`, ...placements);
    }
    if (changed.has('all') || subjects.some((subject) => changed.has(subject))) return value;
    this.#entries.set(name, { value, subjects, used: true });
    for (const subject of subjects) {
      const names = this.#namesBySubject.get(subject) ?? new Set();
      names.add(name);
      this.#namesBySubject.set(subject, names);
    }
    return value;
  }

  #invalidate(subject: string): void {
    for (const { changed } of this.#lookups.values()) changed.add(subject);
    if (subject === 'all') this.#entries.clear();
    for (const name of [...(this.#namesBySubject.get(subject) ?? [])]) this.#entries.delete(name);
  }

  #evictUnused(): void {
    // During an outage, an evicted tenant could not be looked up again.
    if (this.#disconnectedAt !== undefined) return;
    for (const [name, entry] of [...this.#entries]) {
      if (!entry.used) this.#entries.delete(name);
      entry.used = false;
    }
  }
}
