import { AssertionError } from 'node:assert';
import { randomBytes } from 'node:crypto';
import type { Mode } from '../config/tenant-input.ts';
import { messageOf } from '../errors.ts';
import { listTenantRows } from '../fleet/adoption/resolve-key.ts';
import { runtimeOf } from '../http/plugin.ts';
import type { Runtime } from '../runtime.ts';
import type { TestApp, TestTenant } from './create-test-app.ts';

/**
 * Tells {@link assertIsolated} how to write and read a module's data as a tenant.
 *
 * ```ts
 * import type { IsolationProbe } from 'leasehold/testing';
 *
 * const probe: IsolationProbe<string> = {
 *   async write(tenant, marker) {
 *     const reply = await tenant.inject({ method: 'POST', url: '/v1/notes', body: { text: marker } });
 *     return `/v1/notes/${reply.json<{ id: string }>().id}`;
 *   },
 *   read: (tenant, url) => tenant.inject(url),
 *   change: (tenant, url) => tenant.inject({ method: 'DELETE', url }),
 * };
 * ```
 */
export interface IsolationProbe<Written> {
  /**
   * Stores `marker`, 16 lower-case letters and digits. Returns what `read` and `change` need, such
   * as an id.
   */
  write(tenant: TestTenant, marker: string): Promise<Written> | Written;
  /**
   * Reads in every way that you want checked, and returns all of it: replies of `inject`, entities,
   * text, or lists of them. It may throw when `written` belongs to the other tenant.
   */
  read(tenant: TestTenant, written: Written): unknown;
  /**
   * Changes or deletes what was written. It is called with the other tenant's `written`, and may
   * throw.
   */
  change?(tenant: TestTenant, written: Written): unknown;
  /** The modes to check. Default: all three, or only `shared` if a module adopts tables. */
  modes?: readonly Mode[];
}

/** A tenant, the marker that it wrote, and what `write` returned. */
interface ProbedTenant<Written> {
  tenant: TestTenant;
  marker: string;
  written: Written;
}

const CONCURRENT_ROUNDS = 5;
const EXCERPT_LENGTH = 500;

/**
 * Checks that a module keeps tenants apart, using two new tenants in each mode. Each tenant must
 * read its own marker and never the other's, both in turn and concurrently, and must be unable to
 * change the other's data. Otherwise this rejects with an `AssertionError`.
 *
 * The database already isolates rows, so this finds leaks through state that a module keeps
 * elsewhere: a cache, a variable or a file. With adopted tables, the tenants get the keys of two rows
 * of the tenants table that have no tenant yet.
 *
 * ```ts
 * import { assertIsolated, createTestApp } from 'leasehold/testing';
 *
 * const app = await createTestApp({ modules: ['./notes.ts'] });
 * await assertIsolated(app, {
 *   write: (tenant, text) => tenant.inject({ method: 'POST', url: '/v1/notes', body: { text } }),
 *   read: (tenant) => tenant.inject('/v1/notes'),
 * }).finally(() => app.close());
 * ```
 */
export async function assertIsolated<Written>(
  app: TestApp,
  probe: IsolationProbe<Written>,
): Promise<void> {
  const runtime = runtimeOf(app.fastify);
  const { all, adopts } = runtime.modules;
  const { modes = adopts ? ['shared'] : ['shared', 'schema', 'database'] } = probe;
  if (modes.length === 0) fail('modes is empty, so nothing would be checked.');
  const modules = all.filter(({ optional }) => optional).map(({ name }) => name);

  async function addProbedTenant(mode: Mode): Promise<ProbedTenant<Written>> {
    const key = adopts && mode === 'shared' ? await unusedKey(runtime) : undefined;
    const tenant = await app.addTenant({ id: `${mode}-${randomText(4)}`, key, mode, modules });
    const marker = `m${randomText(8).slice(1)}`;
    return { tenant, marker, written: await probe.write(tenant, marker) };
  }

  for (const mode of modes) {
    const first = await addProbedTenant(mode);
    // Fills any cache before the second tenant exists.
    await readOwn(probe, first);
    const second = await addProbedTenant(mode);
    const pairs = [
      [second, first],
      [first, second],
    ] as const;
    const readAll = async ([actor, other]: (typeof pairs)[number]): Promise<void> => {
      await readOwn(probe, actor, other);
      assertNoLeak(
        await resultOrError(() => probe.read(actor.tenant, other.written)),
        actor,
        other,
      );
    };
    for (const pair of pairs) await readAll(pair);
    for (let round = 0; round < CONCURRENT_ROUNDS; round++) await Promise.all(pairs.map(readAll));
    if (probe.change) for (const [actor, other] of pairs) await tryChange(probe, actor, other);
  }
}

async function unusedKey(runtime: Runtime): Promise<string> {
  const used = await runtime.registry.tenants.adoptedKeys();
  const free = (await listTenantRows(runtime)).find(({ key }) => key !== null && !used.has(key));
  return (
    free?.key ??
    fail(
      'Each call needs two rows of the tenants table that have no tenant yet. Insert more in existingTables.',
    )
  );
}

async function readOwn<W>(
  probe: IsolationProbe<W>,
  actor: ProbedTenant<W>,
  other?: ProbedTenant<W>,
): Promise<string> {
  const seen = textOf(await probe.read(actor.tenant, actor.written));
  if (other) assertNoLeak(seen, actor, other);
  if (seen.includes(actor.marker)) return seen;
  fail(
    `Tenant ${actor.tenant.id} did not read its own marker ${actor.marker}, so either its data is ` +
      `lost or write and read do not reach it. It read: ${seen.slice(0, EXCERPT_LENGTH)}`,
  );
}

function assertNoLeak<W>(seen: string, actor: ProbedTenant<W>, other: ProbedTenant<W>): void {
  const at = seen.indexOf(other.marker);
  if (at < 0) return;
  const around = seen.slice(Math.max(0, at - EXCERPT_LENGTH / 2), at + EXCERPT_LENGTH / 2);
  fail(`Tenant ${actor.tenant.id} read what tenant ${other.tenant.id} wrote: ${around}`);
}

async function tryChange<W>(
  probe: IsolationProbe<W>,
  actor: ProbedTenant<W>,
  other: ProbedTenant<W>,
): Promise<void> {
  const before = await readOwn(probe, other, actor);
  assertNoLeak(
    await resultOrError(() => probe.change?.(actor.tenant, other.written)),
    actor,
    other,
  );
  const after = await resultOrError(() => probe.read(other.tenant, other.written));
  if (after === before) return;
  fail(
    `Tenant ${actor.tenant.id} changed what tenant ${other.tenant.id} wrote, from ` +
      `${before.slice(0, EXCERPT_LENGTH)} to ${after.slice(0, EXCERPT_LENGTH)}`,
  );
}

/** The result of `work` as text, or its error's message, which must not leak data either. */
async function resultOrError(work: () => unknown): Promise<string> {
  try {
    return textOf(await work());
  } catch (error) {
    return messageOf(error);
  }
}

function textOf(value: unknown): string {
  return JSON.stringify(
    value ?? null,
    function (this: Record<string, unknown>, key, json: unknown) {
      const part = this[key];
      if (part instanceof Promise) fail('read returned a promise inside its result. Await it.');
      if (Buffer.isBuffer(part) || typeof part === 'bigint') return part.toString();
      if (part instanceof Map || part instanceof Set) return [...part] as unknown[];
      const isReply = typeof part === 'object' && part && 'rawPayload' in part;
      return isReply ? String(part.rawPayload) : json;
    },
  );
}

const randomText = (bytes: number): string => randomBytes(bytes).toString('hex');

function fail(message: string): never {
  throw new AssertionError({ message });
}
