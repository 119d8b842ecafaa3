import Type from 'typebox';
import { compileQuery, withExtraFields, type ModuleApp } from '../../index.ts';
import { notFound } from '../not-found.ts';
import { Page, paged, PageQuery, readPage, type Keyset } from '../paging.ts';
import { ById, Fields, Id, NoContent, NullableText } from '../schemas.ts';
import { Customer } from './customer.ts';

const NewCustomer = Fields({
  name: Type.String({ minLength: 1, maxLength: 500 }),
  email: Type.Optional(NullableText({ pattern: '^[^@\\s]+@[^@\\s]+$', maxLength: 320 })),
  country: Type.Optional(NullableText({ minLength: 1, maxLength: 100 })),
});
const CustomerChanges = Fields(Type.Partial(NewCustomer).properties);
const CustomerView = Type.Object({ id: Id, ...NewCustomer.properties });
/** A customer, plus any extra fields that the tenant's other modules add to it. */
const FullCustomer = Type.Object(CustomerView.properties, { additionalProperties: true });

const customerById = compileQuery((em, { id }: { id: string }) =>
  em.qb(Customer).select('*').where({ id }),
);

const customerPage = compileQuery((em, keyset: Keyset) =>
  paged(em.qb(Customer).select('*'), keyset),
);

export function customerRoutes(app: ModuleApp): void {
  const tags = ['crm'];

  app.post('/customers', {
    schema: {
      tags,
      summary: 'Create a customer',
      body: NewCustomer,
      response: { 201: CustomerView },
    },
    async handler({ em, body }, reply) {
      const customer = em.create(Customer, { email: null, country: null, ...body });
      await em.persist(customer).flush();
      reply.code(201);
      return customer;
    },
  });

  app.get('/customers', {
    schema: {
      tags,
      summary: 'List customers',
      querystring: PageQuery,
      response: { 200: Page(FullCustomer) },
    },
    async handler(request) {
      const page = await readPage(customerPage, request.em, request.query);
      return { ...page, items: await withExtraFields(request, Customer, page.items) };
    },
  });

  app.get('/customers/:id', {
    schema: { tags, summary: 'Get a customer', params: ById, response: { 200: FullCustomer } },
    async handler(request) {
      const rows = await customerById(request.em, request.params);
      const [customer] = await withExtraFields(request, Customer, rows);
      return customer ?? notFound('customer', request.params.id);
    },
  });

  app.patch('/customers/:id', {
    schema: {
      tags,
      summary: 'Change a customer',
      params: ById,
      body: CustomerChanges,
      response: { 200: CustomerView },
    },
    async handler({ em, params: { id }, body }) {
      const customer = (await em.findOne(Customer, id)) ?? notFound('customer', id);
      em.assign(customer, body);
      await em.flush();
      return customer;
    },
  });

  app.delete('/customers/:id', {
    schema: {
      tags,
      summary: 'Delete a customer that no order refers to',
      params: ById,
      response: { 204: NoContent },
    },
    async handler({ em, params: { id } }, reply) {
      if ((await em.nativeDelete(Customer, id)) === 0) notFound('customer', id);
      reply.code(204);
      return null;
    },
  });
}
