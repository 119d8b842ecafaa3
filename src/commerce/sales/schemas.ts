import Type from 'typebox';
import { Cents, Fields, Id, MAX_UNITS, Timestamp } from '../schemas.ts';
import { ORDER_STATUSES, PAYMENT_STATUSES } from './entities.ts';

const line = { productId: Id, quantity: Type.Integer({ minimum: 1, maximum: MAX_UNITS }) };

export type NewOrder = Type.Static<typeof NewOrder>;
export const NewOrder = Fields({
  customerId: Id,
  lines: Type.Array(Fields({ ...line, unitPriceCents: Type.Optional(Cents) }), {
    minItems: 1,
    maxItems: 1000,
  }),
});

export const OrderHeaders = Type.Object({
  'idempotency-key': Type.Optional(
    Type.String({
      minLength: 1,
      maxLength: 255,
      description: 'For 24 hours, the same key and body give the first result again.',
    }),
  ),
});

export type OrderView = Type.Static<typeof OrderView>;
export const OrderView = Type.Object({
  id: Id,
  customerId: Id,
  status: Type.Enum(ORDER_STATUSES, { type: 'string' }),
  totalCents: Cents,
  createdAt: Timestamp,
  lines: Type.Array(Type.Object({ ...line, unitPriceCents: Cents })),
  payment: Type.Object({
    id: Id,
    amountCents: Cents,
    status: Type.Enum(PAYMENT_STATUSES, { type: 'string' }),
  }),
});
