import { p } from '@mikro-orm/core';
import { defineModule, defineTenantEntity } from 'leasehold';

export const Author = defineTenantEntity({
  name: 'Author',
  properties: { name: p.text().unique() },
});

export const Book = defineTenantEntity({
  name: 'Book',
  properties: { title: p.text(), author: () => p.manyToOne(Author) },
});

export const library = defineModule({
  name: 'library',
  entities: [Author, Book],
  migrations: [
    {
      name: '001-books',
      up: `
        create table author (
          tenant_id uuid, id uuid, name text not null,
          primary key (tenant_id, id), unique (tenant_id, name));
        create table book (
          tenant_id uuid, id uuid, title text not null, author_id uuid not null,
          primary key (tenant_id, id), foreign key (tenant_id, author_id) references author)`,
    },
  ],
});
