import { AssertionError } from 'node:assert';
import { randomBytes } from 'node:crypto';
import type { Mode } from '../config/tenant-input.ts';
import { messageOf } from '../errors.ts';
import { runtimeOf } from '../http/plugin.ts';
import type { TestApp, TestTenant } from './create-test-app.ts';

/** How to use a module, so that {@link assertIsolated} can try it as two tenants. */
export interface IsolationProbe<Written> {
  /** Stores `marker`, 16 lower-case letters and digits. Returns what the others need, such as an id. */
  write(tenant: TestTenant, marker: string): Promise<Written> | Written;
  /**
   * Reads in every way that you want checked, and returns all of it: replies of `inject`, entities,
   * text, or lists of them. When `written` is the other tenant's, it may throw.
   */
  read(tenant: TestTenant, written: Written): unknown;
  /** Changes or deletes what was written. It is only called as the other tenant, and may throw. */
  change?(tenant: TestTenant, written: Written): unknown;
  /** Default: all three. */
  modes?: readonly Mode[];
}

interface Party<Written> {
  tenant: TestTenant;
  marker: string;
  written: Written;
}

const CONCURRENT_ROUNDS = 5;
const SHOWN = 500;

/**
 * Rejects with an `AssertionError` unless, for two new tenants in each mode, each reads its own
 * marker and never the other's, in turn and at the same time, and cannot change the other's data.
 * The database keeps rows apart by itself, so what this finds is state that a module keeps outside
 * it: a cache, a variable, a file.
 */
export async function assertIsolated<Written>(
  app: TestApp,
  probe: IsolationProbe<Written>,
): Promise<void> {
  const { modes = ['shared', 'schema', 'database'] } = probe;
  if (modes.length === 0) fail('modes is empty, so nothing would be checked.');
  const { all } = runtimeOf(app.fastify).modules;
  const modules = all.filter(({ optional }) => optional).map(({ name }) => name);

  async function join(mode: Mode): Promise<Party<Written>> {
    const tenant = await app.addTenant({ id: `${mode}-${randomText(4)}`, mode, modules });
    const marker = `m${randomText(8).slice(1)}`;
    return { tenant, marker, written: await probe.write(tenant, marker) };
  }

  for (const mode of modes) {
    const first = await join(mode);
    // Fills any cache before the second tenant exists.
    await readOwn(probe, first);
    const second = await join(mode);
    const pairs = [
      [second, first],
      [first, second],
    ] as const;
    const readAll = async ([one, other]: (typeof pairs)[number]): Promise<void> => {
      await readOwn(probe, one, other);
      refuseLeak(await attempt(() => probe.read(one.tenant, other.written)), one, other);
    };
    for (const pair of pairs) await readAll(pair);
    for (let round = 0; round < CONCURRENT_ROUNDS; round++) await Promise.all(pairs.map(readAll));
    if (probe.change) for (const [one, other] of pairs) await tryChange(probe, one, other);
  }
}

async function readOwn<W>(
  probe: IsolationProbe<W>,
  one: Party<W>,
  other?: Party<W>,
): Promise<string> {
  const seen = textOf(await probe.read(one.tenant, one.written));
  if (other) refuseLeak(seen, one, other);
  if (seen.includes(one.marker)) return seen;
  fail(
    `Tenant ${one.tenant.id} did not read its own marker ${one.marker}, so either its data is ` +
      `lost or write and read do not reach it. It read: ${seen.slice(0, SHOWN)}`,
  );
}

function refuseLeak<W>(seen: string, one: Party<W>, other: Party<W>): void {
  const at = seen.indexOf(other.marker);
  if (at < 0) return;
  const around = seen.slice(Math.max(0, at - SHOWN / 2), at + SHOWN / 2);
  fail(`Tenant ${one.tenant.id} read what tenant ${other.tenant.id} wrote: ${around}`);
}

async function tryChange<W>(
  probe: IsolationProbe<W>,
  one: Party<W>,
  other: Party<W>,
): Promise<void> {
  const before = await readOwn(probe, other, one);
  refuseLeak(await attempt(() => probe.change?.(one.tenant, other.written)), one, other);
  const after = await attempt(() => probe.read(other.tenant, other.written));
  if (after === before) return;
  fail(
    `Tenant ${one.tenant.id} changed what tenant ${other.tenant.id} wrote, from ` +
      `${before.slice(0, SHOWN)} to ${after.slice(0, SHOWN)}`,
  );
}

/** A refusal is an answer too, and its message must not leak either. */
async function attempt(work: () => unknown): Promise<string> {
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
