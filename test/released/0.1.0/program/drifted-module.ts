// A module whose entity has no migration yet.
import { p } from '@mikro-orm/core';
import { defineModule, defineTenantEntity } from 'leasehold';

const Draft = defineTenantEntity({
  name: 'Draft',
  tableName: 'drafts',
  properties: { text: p.text() },
});

export default defineModule({ name: 'drifted', entities: [Draft] });
