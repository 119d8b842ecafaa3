import { p } from '@mikro-orm/core';
import { defineTenantEntity, type Migration } from 'leasehold';

export const User = defineTenantEntity({
  name: 'User',
  tableName: 'users',
  properties: { email: p.text().unique(), passwordHash: p.text().hidden() },
});

/** A session or an API key. Only the hash of its secret is stored. */
export const Credential = defineTenantEntity({
  name: 'Credential',
  tableName: 'credentials',
  properties: {
    user: () => p.manyToOne(User),
    kind: p.text().$type<'session' | 'key'>(),
    secretHash: p.text().unique().hidden(),
    expiresAt: p.datetime().nullable(),
  },
});

export const migrations: Migration[] = [
  {
    name: '001-accounts',
    up: `
      create table users (
        tenant_id uuid, id uuid, email text not null, password_hash text not null,
        primary key (tenant_id, id), unique (tenant_id, email));
      create table credentials (
        tenant_id uuid, id uuid, user_id uuid not null, kind text not null,
        secret_hash text not null, expires_at timestamptz,
        primary key (tenant_id, id), unique (tenant_id, secret_hash),
        foreign key (tenant_id, user_id) references users);
      create index on credentials (tenant_id, user_id)`,
  },
];
