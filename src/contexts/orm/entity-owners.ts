import { Reference, Utils, wrap, type EntityMetadata } from '@mikro-orm/core';
import { LeaseholdError } from '../../errors.ts';
import type { Session } from '../../postgres/session.ts';
import { isGeneratedInverse } from './entity-internals.ts';

/** What the checks need from the driver of the lease that is given an entity. */
export interface OwnerRules {
  /** Undefined if the driver is attached to no lease. */
  readonly session: Session | undefined;
  /** The classes of the entities that the model may not change. */
  readonly readOnlyClasses: ReadonlySet<unknown>;
  /** Whether the entity's table has the tenant column. */
  isTenantTable(meta: EntityMetadata): boolean;
}

/**
 * Under this key, an entity's state holds the session that last loaded or stored it. MikroORM's
 * `__em` cannot serve for that, because a streamed or inserted entity has none.
 */
const OWNER = Symbol('owner');

const stateOf = (entity: object): { __meta: EntityMetadata; [OWNER]?: Session | undefined } =>
  wrap(entity, true);

/** Marks the entity as belonging to the lease's tenant. Another tenant's mark is left on it. */
export function markOwner(entity: object, rules: OwnerRules): void {
  if (!isForeign(entity, rules)) stateOf(entity)[OWNER] = rules.session;
}

/** Whether the entity is another tenant's. */
export function isForeign(entity: object, { session }: OwnerRules): boolean {
  const owner = stateOf(entity)[OWNER];
  return !!owner && !!session && owner.tenantInfo.key !== session.tenantInfo.key;
}

/**
 * Throws for another tenant's entity. Two tenants can each have a row with id 1, so it would stand
 * for the wrong row. A global entity is everyone's, unless its relations can hold a tenant's rows.
 */
export function refuseForeign(entity: object, rules: OwnerRules): void {
  if (!isForeign(entity, rules)) return;
  const isGlobal = (meta: EntityMetadata): boolean =>
    rules.readOnlyClasses.has(meta.class) && !rules.isTenantTable(meta);
  if (!reachableFrom(entity).every(isGlobal)) throw refusal(entity, rules);
}

/**
 * The same for an entity that a relation or a condition points at. An unmanaged table may hold the
 * same rows for all tenants, so its entities pass too.
 */
export function refuseForeignTarget(entity: object, rules: OwnerRules): void {
  if (!isForeign(entity, rules)) return;
  if (reachableFrom(entity).some((meta) => rules.isTenantTable(meta))) throw refusal(entity, rules);
}

/** Checks a write's rows or condition: the entities given, and those that they point at. */
export function refuseForeignInWrite(given: unknown, rules: OwnerRules): void {
  if (Array.isArray(given)) return given.forEach((item) => refuseForeignInWrite(item, rules));
  const entity = asEntity(given);
  if (entity) refuseForeign(entity, rules);
  // MikroORM takes an instance of any class as a row, but looks only into plain objects below it.
  if (Utils.isObject(given))
    refuseForeignTargets(entity ? relationsOf(entity) : Object.values(given), rules);
}

/** Checks the entities at any depth of arrays and plain objects. */
export function refuseForeignTargets(given: unknown, rules: OwnerRules): void {
  if (typeof given !== 'object') return;
  const entity = asEntity(given);
  if (entity) return refuseForeignTarget(entity, rules);
  if (!Array.isArray(given) && !Utils.isPlainObject(given)) return;
  for (const value of Object.values(given as object)) refuseForeignTargets(value, rules);
}

/** The entities in a value, which may be an entity, a reference, or an array or a set of them. */
export function entitiesIn(given: unknown): object[] {
  const entity = asEntity(given);
  if (entity) return [entity];
  return Utils.asArray(given)
    .map(asEntity)
    .filter((each) => !!each);
}

function asEntity(given: unknown): object | undefined {
  const value = Reference.isReference(given) ? given.unwrap() : given;
  return Utils.isEntity<object>(value) ? value : undefined;
}

/** The values of the entity's relations, also in its embeddables. A collection is one value. */
function relationsOf(entity: object): unknown[] {
  const { __meta: meta } = stateOf(entity);
  return meta.relations.map((relation) =>
    Utils.unwrapProperty(entity, meta, relation).map(([value]) => value),
  );
}

function refusal(entity: object, { session }: OwnerRules): LeaseholdError {
  const { __meta: meta, [OWNER]: owner } = stateOf(entity);
  const message = `This ${meta.className} was loaded for tenant ${owner?.tenant}, so tenant ${session?.tenant} cannot use it. Load it again, or pass its values.`;
  return new LeaseholdError(owner?.active ? 'CONFIG_INVALID' : 'LEASE_ENDED', message);
}

/** The entity's metadata and all that its relations lead to, with their subclasses. */
function reachableFrom(entity: object): EntityMetadata[] {
  const found = new Set([stateOf(entity).__meta]);
  for (const meta of found) {
    const targets = meta.relations
      .filter((relation) => !isGeneratedInverse(relation))
      .flatMap(({ targetMeta, polymorphTargets }) => polymorphTargets ?? targetMeta ?? []);
    for (const each of [...targets, ...(meta.tptChildren ?? [])]) found.add(each);
  }
  return [...found];
}
