import Type from 'typebox';
import { compileQuery, LeaseholdError, type ModuleApp } from '../../index.ts';
import { notFound } from '../not-found.ts';
import { Page, paged, PageQuery, readPage, type Keyset } from '../paging.ts';
import { Fields, Id, NullableText, Timestamp } from '../schemas.ts';
import { dispatchModel, Parcel } from './dispatch-model.ts';
import { Shipment } from './shipment.ts';

const QueueItem = Type.Object({
  id: Id,
  orderId: Id,
  orderedAt: Timestamp,
  customerName: Type.String(),
  country: NullableText(),
});
const NewShipment = Fields({ orderId: Id });
const ShipmentView = Type.Object({ id: Id, orderId: Id, createdAt: Timestamp });

const queuePage = compileQuery<Keyset, Type.Static<typeof QueueItem>>((em, keyset) => {
  const waiting = em
    .qb(Parcel, 'p')
    .join('p.recipient', 'r')
    .select(['p.id', 'p.id as orderId', 'p.orderedAt', 'r.name as customerName', 'r.country'])
    .where({ status: 'placed' });
  return paged(waiting, keyset);
});

export function shippingRoutes(app: ModuleApp): void {
  const tags = ['shipping'];

  app.get('/shipping/queue', {
    schema: {
      tags,
      summary: 'List the orders still to ship, oldest first',
      querystring: PageQuery,
      response: { 200: Page(QueueItem) },
    },
    handler: ({ emFor, query }) => readPage(queuePage, emFor(dispatchModel), query),
  });

  app.post('/shipments', {
    schema: { tags, summary: 'Ship an order', body: NewShipment, response: { 201: ShipmentView } },
    async handler({ em, emFor, body: { orderId: id } }, reply) {
      const dispatch = emFor(dispatchModel);
      // Both models take part in the same transaction.
      const shipment = await em.transactional(async (em) => {
        // If a shipment races with a cancellation, only the first finds the status still `placed`.
        const updated = await dispatch.nativeUpdate(
          Parcel,
          { id, status: 'placed' },
          { status: 'shipped' },
        );
        if (updated > 0) return em.create(Shipment, { order: id }, { persist: true });
        const { status } = (await dispatch.findOne(Parcel, id)) ?? notFound('order', id);
        throw new LeaseholdError('CONFLICT', `Order ${id} is ${status} already.`);
      });
      reply.code(201);
      return { id: shipment.id, orderId: id.toLowerCase(), createdAt: shipment.createdAt };
    },
  });
}
