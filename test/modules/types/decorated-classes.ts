import { defineModel, defineModule, type TenantScope } from 'leasehold';

// The compiler sees a decorated entity as its class.
class Account {
  id!: number;
  email!: string;
}
class Plan {
  code!: string;
  private constructor() {}
}
class Invoice {
  id!: number;
  total!: number;
}

export const billing = defineModule({
  name: 'billing',
  entities: [Account, Invoice],
  globalEntities: [Plan],
});
const accounts = defineModel({ entities: [Account] });

export async function emails({ emFor }: TenantScope): Promise<string[]> {
  // @ts-expect-error Invoice is not in the model.
  await emFor(accounts).findAll(Invoice);
  return (await emFor(accounts).findAll(Account)).map(({ email }) => email);
}
