// Compiled, never run. The compiler fails on an expected error that does not come.
import { p, type InferEntity } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { defineModel, defineTenantEntity, nextNumber, type TenantScope } from 'leasehold';

const Customer = defineTenantEntity({
  name: 'Customer',
  properties: { name: p.text(), orders: () => p.oneToMany(Order).mappedBy('customer') },
});
const Order = defineTenantEntity({
  name: 'Order',
  tableName: 'orders',
  properties: { status: p.text(), cents: p.integer(), customer: () => p.manyToOne(Customer) },
  indexes: [{ properties: ['status', 'id'] }],
});
const Setting = defineTenantEntity({
  name: 'Setting',
  properties: (p) => ({ key: p.text().primary(), value: p.text() }),
});
const Rating = defineTenantEntity({
  name: 'Rating',
  primaryKeys: ['order'],
  properties: { order: () => p.oneToOne(Order).primary(), stars: p.integer() },
});
const Waiting = defineTenantEntity({
  name: 'Order',
  tableName: 'orders',
  properties: { status: p.text() },
});
const Parcel = defineTenantEntity({ name: 'Parcel', properties: { grams: p.integer() } });
const shipping = defineModel({ entities: [Parcel], readOnlyEntities: [Waiting] });

export async function entities({ em }: TenantScope): Promise<unknown> {
  const order = await em.findOneOrFail(Order, 'id', { populate: ['customer.orders'] });
  const cents: number | undefined = order.customer.orders.$[0]?.cents;
  // @ts-expect-error A related entity keeps its types.
  const name: number = order.customer.name;
  // @ts-expect-error A required property is missing.
  em.create(Order, { status: 'new', customer: order.customer });
  const id: string = em.create(Customer, { name: 'x' }).id;
  const setting = em.create(Setting, { key: 'k', value: 'v' });
  const rating: InferEntity<typeof Rating> = em.create(Rating, { order, stars: 5 });
  // @ts-expect-error An entity with its own key has no id.
  void setting.id;
  // @ts-expect-error Nor has one whose key is a relation.
  void rating.id;
  return [cents, name, id];
}

export async function narrow({ emFor }: TenantScope): Promise<unknown> {
  const em = emFor(shipping);
  const waiting = await em.findOneOrFail(Waiting, { status: 'placed' });
  const status: string = waiting.status;
  const parcel = em.create(Parcel, { grams: 1 });
  await em.persist(parcel).flush();
  await em.nativeUpdate(Parcel, parcel.id, { grams: 2 });
  await em.upsert(Parcel, { id: 'id', grams: 1 }, { onConflictFields: ['id'] });
  em.remove([await em.findOneOrFail(Parcel, 'id'), em.getReference(Parcel, 'id')]);
  const plain: EntityManager = em;
  await nextNumber(em, 'parcels');

  // @ts-expect-error It is outside the model.
  await em.findAll(Customer);
  // @ts-expect-error So is a wider entity of the same name and table.
  await em.find(Order, {});
  // @ts-expect-error So it is for the query builder.
  em.qb(Customer);
  // @ts-expect-error So it is for a reference.
  em.getReference(Customer, 'id');
  // @ts-expect-error So it is for a repository.
  em.getRepository(Customer);
  // @ts-expect-error So it is inside a transaction.
  await em.transactional((em) => em.count(Customer));
  // @ts-expect-error The narrow entity has no such column.
  await em.find(Waiting, { cents: 1 });
  // @ts-expect-error It is read-only.
  em.create(Waiting, { status: 'x' });
  // @ts-expect-error It is read-only.
  await em.nativeDelete(Waiting, {});
  // @ts-expect-error It is read-only.
  await em.upsert(Waiting, { status: 'x' });
  // @ts-expect-error It is read-only.
  em.remove(waiting);
  // @ts-expect-error Nothing of this model is writable.
  emFor(defineModel({ readOnlyEntities: [Parcel] })).create(Parcel, { grams: 1 });
  return [status, plain];
}
