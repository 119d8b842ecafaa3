import Type from 'typebox';
import { compileQuery, withExtraFields, type ModuleApp } from '../../index.ts';
import { notFound } from '../not-found.ts';
import { Page, paged, PageQuery, readPage, type Keyset } from '../paging.ts';
import { ById, Cents, Fields, Id, MAX_UNITS, NoContent } from '../schemas.ts';
import { Product } from './product.ts';

const NewProduct = Fields({
  sku: Type.String({ minLength: 1, maxLength: 200 }),
  name: Type.String({ minLength: 1, maxLength: 500 }),
  priceCents: Cents,
  stock: Type.Integer({ minimum: 0, maximum: MAX_UNITS }),
});
const ProductChanges = Fields(Type.Partial(NewProduct).properties);
const ProductView = Type.Object({ id: Id, ...NewProduct.properties });
/** A product, plus any extra fields that the tenant's other modules add to it. */
const FullProduct = Type.Object(ProductView.properties, { additionalProperties: true });

const productById = compileQuery((em, { id }: { id: string }) =>
  em.qb(Product).select('*').where({ id }),
);

const productPage = compileQuery((em, keyset: Keyset) => paged(em.qb(Product).select('*'), keyset));

export function productRoutes(app: ModuleApp): void {
  const tags = ['catalog'];

  app.post('/products', {
    schema: { tags, summary: 'Create a product', body: NewProduct, response: { 201: ProductView } },
    async handler({ em, body }, reply) {
      const product = em.create(Product, body);
      await em.persist(product).flush();
      reply.code(201);
      return product;
    },
  });

  app.get('/products', {
    schema: {
      tags,
      summary: 'List products',
      querystring: PageQuery,
      response: { 200: Page(FullProduct) },
    },
    async handler(request) {
      const page = await readPage(productPage, request.em, request.query);
      return { ...page, items: await withExtraFields(request, Product, page.items) };
    },
  });

  app.get('/products/:id', {
    schema: { tags, summary: 'Get a product', params: ById, response: { 200: FullProduct } },
    async handler(request) {
      const rows = await productById(request.em, request.params);
      const [product] = await withExtraFields(request, Product, rows);
      return product ?? notFound('product', request.params.id);
    },
  });

  app.patch('/products/:id', {
    schema: {
      tags,
      summary: 'Change a product',
      params: ById,
      body: ProductChanges,
      response: { 200: ProductView },
    },
    async handler({ em, params: { id }, body }) {
      const product = (await em.findOne(Product, id)) ?? notFound('product', id);
      em.assign(product, body);
      await em.flush();
      return product;
    },
  });

  app.delete('/products/:id', {
    schema: {
      tags,
      summary: 'Delete a product that no order refers to',
      params: ById,
      response: { 204: NoContent },
    },
    async handler({ em, params: { id } }, reply) {
      if ((await em.nativeDelete(Product, id)) === 0) notFound('product', id);
      reply.code(204);
      return null;
    },
  });
}
