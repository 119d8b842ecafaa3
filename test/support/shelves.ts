import { p } from '@mikro-orm/core';
import { defineModule, defineTenantEntity } from '../../src/index.ts';

/** A small module with a unique key, a relation and a pivot table. */
export const Shelf = defineTenantEntity({
  name: 'Shelf',
  tableName: 'shelves',
  properties: {
    label: p.text(),
    items: () => p.oneToMany(Item).mappedBy('shelf'),
  },
});

export const Tag = defineTenantEntity({
  name: 'Tag',
  tableName: 'tags',
  properties: { label: p.text() },
});

export const Item = defineTenantEntity({
  name: 'Item',
  tableName: 'items',
  properties: {
    sku: p.text().unique(),
    note: p.text().default(''),
    shelf: () => p.manyToOne(Shelf).ref().nullable().inversedBy('items'),
    tags: () => p.manyToMany(Tag).pivotTable('item_tags'),
  },
});

export const shelves = defineModule({
  name: 'shelves',
  entities: [Shelf, Tag, Item],
  migrations: [
    {
      name: '001-shelves',
      up: `
        create table shelves (tenant_id uuid, id uuid, label text not null, primary key (tenant_id, id));
        create table tags (tenant_id uuid, id uuid, label text not null, primary key (tenant_id, id));
        create table items (
          tenant_id uuid, id uuid, sku text not null, note text not null default '', shelf_id uuid,
          primary key (tenant_id, id), unique (tenant_id, sku),
          foreign key (tenant_id, shelf_id) references shelves on delete set null (shelf_id));
        create table item_tags (
          tenant_id uuid, item_id uuid, tag_id uuid, primary key (tenant_id, item_id, tag_id),
          foreign key (tenant_id, item_id) references items on delete cascade,
          foreign key (tenant_id, tag_id) references tags on delete cascade)`,
    },
  ],
  routes(app) {
    app.get('/items', (request) => request.em.findAll(Item, { orderBy: { sku: 'asc' } }));
    app.get('/items/:id', (request) => request.em.findOneOrFail(Item, request.params.id));
    app.post('/items', async (request, reply) => {
      const item = request.em.create(Item, request.body);
      await request.em.flush();
      reply.code(201);
      return item;
    });
  },
});
